def report(records):
    return ""
def check_converged(records):
    pass
