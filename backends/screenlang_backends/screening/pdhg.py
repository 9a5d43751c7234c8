def refusal(problem):
    return "todo"


def solve(problem, control):
    pass
