"""The default test of convergence: first the point as a whole, then each entry on its own scale.

Every limit is wider in stagnation, which is when z has moved only by rounding for 256 steps or
more, or the solver finds that only rounding errors are left. The limits for each entry are also
wider once a long solve has been refused about three times, and its residual has stopped falling.
`tests/convergence.py` shows what each rule earns.

1. `whole`: probes measure the local Lipschitz constant L, and the residual at the step 1 / L must
   be small beside |z|. The solver's own step is not used, because noise or a jump in F can shrink
   it until any point would pass. The residual must also have fallen, or be small beside |z0|.
2. `entries`: each row's residual must be within what small moves of every entry do to that row.
   With a prox that is the natural residual, with a step for each entry (`under_prox`). Where a
   row's terms cancel, as they do far along a ray, it is also compared with F near the origin.
3. `rule`: an entry whose solution is zero has no size, so a point that fails is tried again with
   its smallest entries set to zero. If that passes, it is `sol.value`, and the state keeps z.
"""

from graal_jax._solve.default.rule import Default

__all__ = ["Default"]
