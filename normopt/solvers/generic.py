"""The same QP and SDP through cvxpy, optionally under linear equations on the coefficients.

cvxpy takes a second to import, so this module imports it inside its functions.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from normopt.budget import Budget
from normopt.errors import InvalidProblemError, SolverError, listed
from normopt.lti.arrays import Array, largest_gains, or_one, two_by_two
from normopt.solvers.equations import Equations
from normopt.solvers.h2 import LeastSquares
from normopt.solvers.hinf import Minimax
from normopt.solvers.samples import Samples, combine, scatter

DEFAULT_SOLVER = "CLARABEL"
_TIME_OPTION = {"CLARABEL": "time_limit", "SCS": "time_limit_secs", "OSQP": "time_limit", "HIGHS": "time_limit"}
_OPTIONS: dict[str, dict[str, Any]] = {
    # Splitting the blocks only adds variables here, and can spoil the duals. The blocks are dense and small, which
    # suits a supernodal factorization on one thread.
    "CLARABEL": {"chordal_decomposition_enable": False, "direct_solve_method": "faer", "max_threads": 1},
    "OSQP": {"eps_abs": 1e-9, "eps_rel": 1e-9},
    "SCS": {"eps_abs": 1e-6, "eps_rel": 1e-6, "max_iters": 20_000},
}
# Clarabel can break down in its last steps on a degenerate model. It then gets a second run with these options.
_STURDY = {"static_regularization_constant": 1e-6, "tol_gap_abs": 1e-6, "tol_gap_rel": 1e-6, "tol_feas": 1e-6}


def installed(solver: object) -> str:
    """The name of a cvxpy solver, checked."""
    import cvxpy as cp

    if not isinstance(solver, str) or solver.upper() not in cp.installed_solvers():
        raise InvalidProblemError(
            f"solver={solver!r} is not an installed cvxpy solver. Use None for the built-in one, or one of "
            f"{listed(cp.installed_solvers(), most=20)}."
        )
    return solver.upper()


@contextmanager
def _guarded(program: Any, solver: str) -> Iterator[None]:
    """Turn whatever a solver throws into a SolverError. Clarabel's panics do not derive from Exception."""
    program.unpack_results = partial(_unpack, program)
    try:
        yield
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:
        raise SolverError(f"The solver {solver} failed ({error}). Try another solver, or a smaller basis.") from None
    finally:
        del program.unpack_results


def _unpack(program: Any, raw: Any, chain: Any, inverse: Any) -> None:
    """Stands in for cvxpy's method, which is the one place where the solver's raw status can be seen.

    SCS and OSQP catch Ctrl-C themselves, and cvxpy would call that a failure. It would also warn of an inaccurate
    solution, and there is no thread-safe way to silence a warning.
    """
    info = raw.get("info") if isinstance(raw, dict) else getattr(raw, "info", None)
    if "interrupt" in str(info.get("status") if isinstance(info, dict) else getattr(info, "status", "")).lower():
        raise KeyboardInterrupt
    solution = chain.invert(raw, inverse)
    if "inaccurate" in solution.status or solution.status == "user_limit":
        program.unpack(solution)
    else:
        type(program).unpack_results(program, raw, chain, inverse)


def run(program: Any, solver: str, budget: Budget, accept: tuple[str, ...] = (), **options: Any) -> str:
    """Solve a cvxpy problem and return its status, which is a solved one or one of `accept`.

    An inaccurate solution is let through: it is only a candidate, and the controller is checked separately.
    """
    budget.tick()
    options = _OPTIONS.get(solver, {}) | options
    if (seconds := budget.remaining()) is not None and solver in _TIME_OPTION:
        options[_TIME_OPTION[solver]] = seconds
    try:
        with _guarded(program, solver):
            program.solve(solver=solver, warm_start=False, **options)  # a warm Clarabel keeps its old options
    except SolverError:
        if solver != "CLARABEL" or _STURDY.keys() <= options.keys():
            raise
        return run(program, solver, budget, accept, **(_STURDY | options))
    finally:
        budget.tick()
    if program.status not in ("optimal", "optimal_inaccurate", *accept):
        raise SolverError(f"The solver {solver} ended with status {program.status!r}. Try another solver or basis.")
    return str(program.status)


def least_squares(problem: LeastSquares, E: Array, solver: str) -> Array:
    """`LeastSquares.solve`, as a cvxpy QP whose solution meets the equations."""
    import cvxpy as cp

    equations = problem.equations
    upper = np.triu(problem.hessian())
    gradient = problem.gradient(E)[:, problem.mask].ravel()
    H = upper + np.triu(upper, 1).T
    unit = problem.samples.inner(E, E) or 1.0
    scale = np.sqrt(unit / or_one(H.diagonal()))
    y = cp.Variable(len(H))
    cost = cp.quad_form(y, cp.psd_wrap(H * np.outer(scale, scale) / unit)) + (2 * gradient * scale / unit) @ y
    constraints = _stated(equations, y, scale) or [cp.Variable() == 0]  # SCS refuses a problem with none
    run(cp.Problem(cp.Minimize(cost), constraints), solver, problem.budget)
    return _coefficients(scale * y.value, equations, problem.mask)


def effects(samples: Samples, functions: Array, mask: Array) -> Array:
    """What each unknown adds to the closed loop, with axes (frequency, output, input, unknown)."""
    rows, columns = np.nonzero(mask)
    each = samples.T2[:, :, None, rows] * samples.T3.swapaxes(1, 2)[:, None, :, columns]
    return (functions[:, None, None, :, None] * each[:, :, :, None, :]).reshape(*samples.T1.shape, -1)


class GainBound:
    """``sigma_max(offset + slopes @ x) <= level`` in real arithmetic, with its left side as `gain`."""

    def __init__(self, offset: Array, slopes: Array, x: Any, level: Any) -> None:
        import cvxpy as cp

        self.shape = offset.shape
        both = np.concatenate([offset[None], np.moveaxis(slopes, -1, 0)])
        self.real = not both.imag.any()
        if 1 in self.shape:
            flat = both.reshape(len(both), -1)
            flat = flat.real if self.real else np.hstack([flat.real, flat.imag])
            E = flat[0] + flat[1:].T @ x
            self.gain = cp.norm(E)
            self.constraint = cp.SOC(cp.reshape(level, (), order="C"), E)
            return
        both = both.real if self.real else two_by_two(both.real, -both.imag, both.imag, both.real)
        rows, columns = both.shape[1:]
        E = cp.reshape(both[0].ravel() + both[1:].reshape(len(both) - 1, -1).T @ x, (rows, columns), order="C")
        self.gain = cp.sigma_max(E)
        self.constraint = cp.bmat([[level * np.eye(rows), E], [E.T, level * np.eye(columns)]]) >> 0

    def dual(self) -> Array:
        """Psi for which the constraint adds ``Re <Psi, E> - (nuclear norm of Psi) level`` to the Lagrangian."""
        rows, columns = self.shape
        dual = self.constraint.dual_value
        if 1 in self.shape:
            flat = -np.ravel(dual[1])
            return (flat if self.real else flat[: rows * columns] + 1j * flat[rows * columns :]).reshape(self.shape)
        if self.real:
            return -2 * dual[:rows, rows:]
        Z = -2 * dual[: 2 * rows, 2 * rows :]
        return Z[:rows, :columns] + Z[rows:, columns:] + 1j * (Z[rows:, :columns] - Z[:rows, columns:])


def cone_bytes(count: int, rows: int, columns: int, unknowns: int) -> float:
    """Peak memory of `count` gain bounds in cvxpy and an interior-point solver."""
    entries = rows * columns if 1 in (rows, columns) else 2 * (rows + columns) ** 2
    return count * (400.0 * rows * columns * unknowns + (0 if 1 in (rows, columns) else 40.0 * entries**2))


def minimax(
    samples: Samples,
    functions: Array,
    mask: Array,
    start: Array,
    budget: Budget,
    solver: str,
    equations: Equations | None = None,
) -> Minimax:
    """`hinf.minimax`, as a cvxpy SDP. `start` only sets the scale."""
    import cvxpy as cp

    count, nz, nw = samples.T1.shape
    budget.reserve(cone_bytes(count, nz, nw, functions.shape[1] * int(mask.sum())), "The cvxpy model")
    unit = float(largest_gains(samples.closed_loop(combine(functions, start))).max()) or 1.0
    slopes = effects(samples, functions, mask) / unit
    scale = 1 / or_one(abs(slopes).max(axis=(0, 1, 2)))
    y, peak = cp.Variable(len(scale)), cp.Variable()
    bounds = [GainBound(T1 / unit, slope * scale, y, peak) for T1, slope in zip(samples.T1, slopes, strict=True)]
    constraints = [bound.constraint for bound in bounds] + _stated(equations, y, scale)
    run(cp.Problem(cp.Minimize(peak), constraints), solver, budget)
    X = _coefficients(scale * y.value, equations, mask)
    reached = float(largest_gains(samples.closed_loop(combine(functions, X))).max())
    return Minimax(X, reached, np.array([bound.dual() for bound in bounds], dtype=complex))


def _stated(equations: Equations | None, y: Any, scale: Array) -> list[Any]:
    return [(equations.padded(len(scale)) * scale) @ y == equations.values] if equations and len(equations.rows) else []


def _coefficients(x: Array, equations: Equations | None, mask: Array) -> Array:
    return scatter(equations.enforced(x) if equations else x, mask)
