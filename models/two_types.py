"""Two types of buyer: the keen one keeps an information rent, and the other's quality is cut."""

import screenlang as sl


def model(low=2.0, high=3.0, share_high=0.5):
    return sl.Screening(
        types=sl.grid(taste=[low, high]),
        weights=[1 - share_high, share_high],
        allocation={"quality": sl.Real(0)},
        utility=lambda t, y: t.taste * y.quality,
        cost=lambda t, y: y.quality**2 / 2,
    )
