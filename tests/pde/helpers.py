from types import SimpleNamespace


def reach_of(model):
    """How far a pixel can have any influence. A footprint's margin is less: where that has faded."""
    diffusion, evaluations, each = model._reaches()
    return diffusion + evaluations * each


def linear_step(scheme, u, problem):
    """One step of an equation whose conductances do not depend on the image."""
    after, _, report = scheme.advance(u, SimpleNamespace(flow=None, frozen_at=lambda _: problem), None)
    return after, report
