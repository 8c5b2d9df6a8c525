"""The selector on counts alone: its preconditioners here only state their costs."""

import numpy as np
import pytest

from petsc_bras import BrasError
from petsc_bras.precond.base import Analysis, Cost, Factor
from petsc_bras.solve.selector import MOST_FACTOR_ITERATIONS, FactorPolicy, Selector, reconsider, remaining_iterations
from petsc_bras.solve.statistics import CONSTANT_JACOBIAN_FACTOR, SolveStatistics

pytestmark = pytest.mark.arrays


class Method(Factor):
    """It takes `iterations` for each solve, predicts `promised`, and adds up what it has `spent`."""

    iteration_cost = 1.0

    def __init__(self, name, iterations, set_up=0, memory=0, promised=None, fails=False):
        self.name = name
        self.is_direct = name == "factor"
        self.iterations = iterations
        self.cost = Cost(set_up, promised or iterations, memory)
        self.fails = fails
        self.analyses = []
        self.spent = 0
        self.set_ups = 0

    def predict(self, iterations):
        return None if self.analyses else self.cost

    def next_analysis(self):
        return Analysis(self.analyses[0], self.cost) if self.analyses else None

    def analyse(self):
        self.spent += self.analyses.pop(0)

    def set_up(self):
        self.set_ups += 1
        self.spent += self.cost.set_up
        if self.fails:
            raise BrasError("as told")
        self.is_set_up = True

    def destroy(self):
        self.is_set_up = False
        self.is_direct = self.name == "factor"


def selector_of(iterative, factor=None, mode="auto", megabytes=1.0):
    return Selector(iterative, factor, FactorPolicy(mode, megabytes), SolveStatistics())


def run(selector, solves):
    """Return the name of the method of each solve."""
    names = []
    for _ in range(solves):
        selector.start_solve(may_switch=True)
        method = selector.current
        selector.count(method.iterations)
        method.spent += method.iterations
        selector.finish_solve()
        names.append(method.name)
    return names


def test_it_switches_at_the_break_even_point():
    names = run(selector_of([Method("iteration", 30)], Method("factor", 10, set_up=210)), 20)
    assert names == ["iteration"] * 11 + ["factor"] * 9  # 11 solves would save 220


@pytest.mark.parametrize("seed", range(50))
@pytest.mark.parametrize("is_constant", [False, True])
def test_the_total_is_within_a_known_factor_of_the_best_choice_in_hindsight(seed, is_constant):
    rng = np.random.default_rng(seed)
    iterations = int(rng.integers(3, 100))
    solves = int(10 ** rng.uniform(0, 3))
    iteration = Method("iteration", iterations)
    factor = Method("factor", int(rng.integers(1, 60)), set_up=10 ** rng.uniform(1, 4))
    selector = selector_of([iteration], factor)
    selector.statistics.is_declared_constant = is_constant
    run(selector, solves)

    best = min(solves * iterations, factor.cost.set_up + solves * factor.iterations)
    bound = 1 + CONSTANT_JACOBIAN_FACTOR if is_constant else 2
    assert iteration.spent + factor.spent <= bound * best + iterations


def test_an_analysis_is_done_only_when_it_could_pay():
    factor = Method("factor", 10, set_up=100)
    factor.analyses = [50, 1000]
    selector = selector_of([Method("iteration", 30)], factor)
    run(selector, 7)
    assert factor.spent == 0
    run(selector, 30)
    assert factor.spent == 50
    assert run(selector, 30)[-1] == "factor"


@pytest.mark.parametrize(
    ("mode", "factor", "reason"),
    [
        ("never", Method("factor", 1), "no factor is wanted"),
        ("auto", Method("factor", 1, memory=2e6), "2 MB, over the limit of 1"),
        ("auto", Method("factor", 29), "would solve no faster"),
        ("auto", Method("factor", 1, set_up=1e6), "not yet predicted to save"),
    ],
)
def test_the_view_says_why_there_is_no_factor(mode, factor, reason):
    selector = selector_of([Method("iteration", 30)], factor, mode)
    assert set(run(selector, 200)) == {"iteration"}
    assert reason in selector.describe()


def test_always_ignores_cost_and_memory():
    selector = selector_of([Method("iteration", 3)], Method("factor", 50, set_up=1e9, memory=1e12), "always")
    assert run(selector, 1) == ["factor"]


def test_a_factor_that_has_failed_is_tried_again_only_for_new_values():
    factor = Method("factor", 1, fails=True)
    selector = selector_of([Method("iteration", 30)], factor, "always")
    assert set(run(selector, 5)) == {"iteration"}
    assert factor.set_ups == 1
    assert "the factor has failed: as told" in selector.describe()

    factor.fails = False
    selector.statistics.renew()
    assert run(selector, 1) == ["factor"]


def test_a_slow_solve_switches_if_the_rest_of_it_pays_for_the_factor():
    selector = selector_of([Method("iteration", 30)], Method("factor", 10, set_up=500))
    selector.start_solve(may_switch=True)
    assert not selector.review(24, 6000)  # One slow stretch proves little.
    assert not selector.review(192, 400)
    assert selector.review(192, 600)
    assert "converged slowly" in selector.describe()


def test_a_factor_that_needs_many_iterations_is_given_up():
    selector = selector_of([Method("iteration", 30)], Method("factor", 1), "always")
    selector.start_solve(may_switch=True)
    assert not selector.review(MOST_FACTOR_ITERATIONS - 1, 5)
    assert selector.review(MOST_FACTOR_ITERATIONS, 5)
    assert selector.current.is_set_up
    assert run(selector, 2) == ["iteration"] * 2


def test_a_fixed_number_of_iterations_never_switches():
    selector = selector_of([Method("iteration", 30)], Method("factor", 1), "always")
    selector.start_solve(may_switch=False)
    assert not selector.review(24, 1e9)
    assert selector.current.name == "iteration"


def test_a_stronger_method_that_breaks_its_promise_is_given_up():
    selector = selector_of([Method("weak", 30), Method("strong", 90, set_up=35, promised=10)])
    assert run(selector, 6) == ["weak", "weak", "strong", "weak", "weak", "weak"]


def test_it_is_taken_back_if_the_weaker_one_then_proves_slower_still():
    weak = Method("weak", 30)
    selector = selector_of([weak, Method("strong", 90, set_up=35, promised=10)])
    run(selector, 3)
    weak.iterations = 200
    assert run(selector, 3) == ["weak", "strong", "strong"]


def test_values_that_have_served_many_solves_are_expected_to_again():
    factor = Method("factor", 1, set_up=200)
    selector = selector_of([Method("iteration", 30)], factor)
    run(selector, 50)
    factor.destroy()
    selector.statistics.renew()
    assert run(selector, 1) == ["factor"]


@pytest.mark.parametrize(("solves", "is_kept"), [(2, False), (40, True)])
def test_another_reduced_system_is_kept_only_if_new_values_will_pay_for_it(solves, is_kept):
    selector = selector_of([Method("iteration", 30)])
    run(selector, solves)
    selector.statistics.preferred = "pairs"
    selector.statistics.renew()
    assert reconsider(selector.statistics, Method("pairs", 20, set_up=150), 1.0) == is_kept
    assert bool(selector.statistics.preferred) == is_kept


def test_the_remaining_iterations_of_a_geometric_sequence():
    assert remaining_iterations(10, 3.0, 3 * 0.5**10, 3 * 0.5**25) == pytest.approx(15)
    assert remaining_iterations(10, 3.0, 1e-9, 1e-8) == 0


def test_a_slow_solve_takes_a_stronger_iteration_if_that_is_cheaper_than_the_factor():
    selector = selector_of([Method("weak", 900), Method("strong", 20, set_up=50)], Method("factor", 1, set_up=200))
    selector.start_solve(may_switch=True)
    assert selector.review(192, 700)
    assert selector.current.name == "strong"


def test_the_limit_holds_for_all_factors_together():
    factor = Method("factor", 1, memory=6e5)
    factor.memory_of_others = lambda: 5e5
    selector = selector_of([Method("iteration", 30)], factor)
    assert set(run(selector, 9)) == {"iteration"}
    assert "0.6 MB beside the 0.5 MB of other solvers, over the limit of 1" in selector.describe()
    factor.memory_of_others = lambda: 3e5
    assert run(selector, 1) == ["factor"]


def test_a_factor_that_fails_in_one_way_is_made_in_another():
    factor = Method("factor", 1, fails=True)

    def find_alternative():
        factor.fails = False
        return True

    factor.find_alternative = find_alternative
    assert run(selector_of([Method("iteration", 30)], factor, "always"), 1) == ["factor"]
    assert factor.set_ups == 2


def test_a_system_without_an_iteration_gets_its_factor_or_an_error():
    assert run(selector_of([], Method("factor", 1, set_up=1e9, memory=1e12), "never"), 2) == ["factor"] * 2
    with pytest.raises(BrasError, match=r"only by a factor.*as told"):
        run(selector_of([], Method("factor", 1, fails=True)), 1)


def newton_loop(iterative, set_up, growth, steps=300):
    """Return the total cost if each solve has new values, and an old factor takes `growth` more iterations for each."""
    factor = Method("factor", 1, set_up=set_up)
    selector = selector_of(iterative, factor)
    age = 0
    for _ in range(steps):
        selector.start_solve(may_switch=True)
        age = 0 if factor.is_direct else age + 1
        method = selector.current
        iterations = 1 + growth * age if method is factor else method.iterations
        selector.count(iterations)
        factor.spent += iterations
        selector.finish_solve()
        factor.outdate()
        selector.statistics.renew()
    return factor.spent


@pytest.mark.parametrize("set_up", [3, 30, 300])
@pytest.mark.parametrize("growth", [1, 4, 500])
def test_an_old_factor_is_renewed_about_as_often_as_the_best_fixed_lag_would(set_up, growth):
    best = min(300 * (set_up / lag + 1 + growth * (lag - 1) / 2) for lag in range(1, 99))
    assert newton_loop([], set_up, growth) < 1.4 * best


def test_a_factor_that_no_single_solve_pays_for_is_made_for_those_with_later_values():
    assert newton_loop([Method("iteration", 60)], 200, 1) < 300 * 60 / 2
    assert newton_loop([Method("iteration", 60)], 200, 500) < 300 * 60 + 1000
