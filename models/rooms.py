"""Students trade shares of rooms. Each must do better than with the room that they have now."""

import pandas as pd

import screenlang as sl

RATINGS = pd.DataFrame(
    [[9, 4, 6, 2], [8, 7, 3, 1], [9, 2, 5, 6], [7, 6, 8, 3], [10, 5, 4, 4]],
    index=["S1", "S2", "S3", "S4", "S5"],
    columns=["Garden", "Attic", "Corner", "Double"],
)


def model():
    return sl.Market(
        RATINGS,
        capacity={"Garden": 1, "Attic": 1, "Corner": 1, "Double": 2},
        endowment={"S1": "Attic", "S2": "Corner", "S3": "Double", "S4": "Garden", "S5": "Double"},
    )
