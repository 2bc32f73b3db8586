from math import nan

from probzoo.inference.restarts import Candidate, Stage, ranked, successive_halving


def test_later_stages_run_the_best_that_have_not_converged():
    calls = []

    def improve(points, iterations):
        """Each point is its objective, and rises by one an iteration to the next multiple of ten."""
        calls.append(points)
        ends = [min(point + iterations, point // 10 * 10 + 9) for point in points]
        return [Candidate(end, end, end % 10 == 9) for end in ends]

    stages = Stage(2, survivors=3), Stage(20, within=15), Stage(20)
    assert [own.point for own in successive_halving(improve, [0, 10, 28, 31], stages)] == [39, 29]
    assert calls == [[0, 10, 28, 31], [33, 12]]


def test_ties_merge_and_suspects_and_failures_come_last():
    objectives = {"failed": nan, "low": 1.0, "first": 2.0, "twin": 2.05, "suspect": 9.0}
    field = [Candidate(name, own, True, suspect=name == "suspect") for name, own in objectives.items()]
    assert [own.point for own in ranked(field, tie=0.1)] == ["first", "low", "failed", "suspect"]
