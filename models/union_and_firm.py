"""A risk-averse union and a firm split a surplus of 1. With equal power, the wage is 1/3."""

import numpy as np

import screenlang as sl


def model(union_power=1.0, strike_pay=0.0):
    return sl.Bargaining(
        variables={"wage": sl.Real(0), "profit": sl.Real(0)},
        feasible=[lambda x: x.wage + x.profit <= 1],
        players={"union": lambda x: np.sqrt(x.wage), "firm": lambda x: x.profit},
        disagreement={"union": np.sqrt(strike_pay), "firm": 0},
        power={"union": union_power, "firm": 1},
    )
