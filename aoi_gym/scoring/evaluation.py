"""The gap of any policy: by integration where that can be done, and else by regret."""

from aoi_gym.errors import whole
from aoi_gym.scoring import calling
from aoi_gym.scoring.calling import PolicyLike
from aoi_gym.scoring.rollout import own_randomness, roll_out
from aoi_gym.scoring.score import Score, by_integration, by_regret
from aoi_gym.scoring.subject import Subject
from aoi_gym.solver import solution_of
from aoi_gym.tasks import ProblemLike

STEPS = 40_000
_LINKS = 8  # for a model, which answers a batch as quickly as one observation
_SETTLING = 0.2  # the share of steps to take first, and not count, where a wait matters later


def evaluate(
    problem: ProblemLike,
    policy: PolicyLike,
    *,
    through_wrappers: bool | None = None,
    memory: int | None = None,
    steps: int = STEPS,
    seed: int | None = 0,
) -> Score:
    """Scores a function, a torch module or a Stable-Baselines3 model against the optimum.

    `problem` is a `Problem`, a task's name or an environment. A model or a module acts through the
    environment's wrappers, or its own environment's. A function maps raw observations to raw waits
    unless `through_wrappers` is true. Nothing that is passed is changed.

    A fixed function of the observation is integrated. Any other policy takes `steps` steps from
    `seed`, and its regret is summed. `Score.method` says which.
    """
    subject = Subject.of(problem, policy, through_wrappers, memory)
    return score(subject, whole("steps", steps, most=10**7), seed)


def score(subject: Subject, steps: int = STEPS, seed: int | None = 0) -> Score:
    best, link = solution_of(subject.problem), subject.problem.link
    with own_randomness(seed):
        if subject.integrable:
            return by_integration(best, *subject.integrable)
        skipped = int(_SETTLING * steps) if link.stateful else 0
        if subject.fixed:  # of a longer memory
            waits, memory = subject.fixed
            paths = [link.roll_out(waits, steps + skipped, seed, memory, stateless=True)]
        else:
            policy = calling.private_copy(subject.policy)
            links = subject.stack.count or (_LINKS if calling.is_model(policy) else 1)
            each = -(-steps // links)
            skipped = int(_SETTLING * steps / min(links, 4)) if link.stateful else 0
            paths = roll_out(subject, policy, each + skipped, seed, links)
    return by_regret(
        best, [(path.observations[skipped:-1], path.waits[skipped:]) for path in paths]
    )
