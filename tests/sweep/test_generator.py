import numpy as np
import oracle
import pytest
from oracle import close
from scipy import linalg

from clogsweep import Chain, Schedule, define, generator, run


def test_a_channel_with_a_formula():
    q, states = generator(define("circular", lam="rho * N"), rho=0.5, mu_star=0.1, N=3)
    close(q.toarray(), oracle.channel(1.5, 0.1, 3)[0].tolist())
    assert states == [0, 1, 2, 3] and q.nnz == 10


def test_a_chain_keeps_its_own_states_and_adds_up_repeated_moves():
    def moves(state, up):
        yield from [((1, "on"), up), ((1, "on"), 1), (state, 9)] if state == "off" else [("off", 2)]

    q, states = generator(Chain.explore("off", moves), up=3)
    assert states == ["off", (1, "on")] and q.toarray().tolist() == [[-4, 4], [2, -2]]


@pytest.mark.parametrize(
    ("model", "more", "count", "is_blocked"),
    [
        ("bundle", {"channels": 2}, 6, lambda state: state == (0, 0, 2)),
        ("gamma_time", {"blockage_shape": 3, "transit_shape": 2}, 6, lambda x: x[0] == "blocked"),
        ("gamma_time", {}, 3, lambda state: state == 2),
    ],
)
def test_its_steady_state_is_the_models(model, more, count, is_blocked):
    given = {"lam": 2, "mu_star": 0.3, "N": 2} | more
    q, states = generator(model, **given)
    (p,) = linalg.null_space(q.toarray().T).T
    assert len(states) == count
    close(
        p @ np.array(list(map(is_blocked, states))) / p.sum(),
        run(model, given, "p_blocked").p_blocked,
    )


def test_what_has_no_generator_is_refused():
    staged = Schedule("erlang", [{"duration": 1}, {"duration": 1, "lam": 0}])
    for model, given, message in [
        ("irreversible", {"lam": 1}, "must be a Markov chain with constant rates"),
        (staged, {"lam": 1, "N": 1}, "must be a Markov chain with constant rates"),
        ("erlang", {"lam": [1, 2], "N": 1}, "lam must be one number"),
        ("erlang", {"lam": 1, "N": 1, "t": 1}, "t must be left out"),
        ("erlang", {"lam": -1, "N": 1}, "lam must be at least 0"),
    ]:
        with pytest.raises(ValueError, match=message):
            generator(model, **given)
