"""`clogsweep.generator`: a model's chain at one point, for use in other programs."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from scipy import sparse

from ._define import Defined
from ._request import find_model, for_one_run, make_request
from ._run import planning
from .kernels._chain import Chain
from .kernels._core.precision import standard_settings


def generator(
    model: str | Chain | Defined, /, **parameters: Any
) -> tuple[sparse.csr_array, list[Hashable]]:
    """Give the matrix Q of a model's rates, and its states.

    Q[i, j] is the rate from `states[i]` to `states[j]`, and each row sums to 0.

    Args:
        model: A Markov model, as for `run`. A schedule has no one generator.
        **parameters: One value for each parameter that has no default.

    Returns:
        Q as a SciPy sparse array, and the list of the states.

    Raises:
        ValueError: On any bad input.

    Examples:
        >>> q, states = clogsweep.generator("circular", lam=2, mu_star=0.1, N=2)
        >>> q.toarray().tolist(), states
        ([[-2.0, 2.0, 0.0], [1.0, -3.0, 2.0], [0.1, 0.0, -0.1]], [0, 1, 2])
    """
    with planning(), standard_settings():
        source = for_one_run(model)
        known = find_model(source, {})
        output = "probability" if "probability" in known.outputs else next(iter(known.outputs))
        request = make_request(source, parameters, output, None, "exact")
        for key, (values, dims) in request.axes.items():
            if dims or key == "t":
                rule = "left out, since rates are constant" if key == "t" else "one number"
                raise ValueError(f"{key} must be {rule}, got {values.tolist()}")
        kernel = request.kernels[output]
        given = request.defaults | {key: axis.values for key, axis in request.axes.items()}
        arguments = {key: rule.describe(given[key]) for key, rule in kernel.parameters.items()}
        kernel.check(arguments)
        moves = kernel.moves(arguments)
    if moves is None:
        raise ValueError(f"model must be a Markov chain with constant rates, got {known.name}")
    states, sources, targets, rates = moves
    is_kept = (rates != 0) & (sources != targets) & (sources < len(states))
    ends, shape = (sources[is_kept], targets[is_kept]), (len(states), len(states))
    q = sparse.csr_array((rates[is_kept], ends), shape)
    return sparse.csr_array(q - sparse.diags_array(np.ravel(q.sum(1)))), list(states)
