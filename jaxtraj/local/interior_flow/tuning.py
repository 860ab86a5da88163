"""The fitted numbers of `InteriorFlow`, and what each trades.

They were fitted together, for the fewest steps to the best known value on public test models. They decide how
a point is reached, not whether it passes. The symbols are those of `state.py`.
"""

# The first point.
NUDGE = 1e-4  # The fraction of its size that a start moves. More leaves saddles, but spoils good starts.
MOST_NUDGE = 100  # The nudge is at most this times μ, so that a warm start hardly moves.
MARGIN = 0.4  # A start moves inside its bounds by this times μ, in lengths. More forgets where it was.
FIRST_PRIMAL_REG, FIRST_CONVEXIFICATION = 0.6, 4  # More keeps a run in its first basin, with short steps.
FIRST_MULTIPLIER = 3  # Times μ/s, for an inequality. More seeks feasibility before a low objective.
WARM_BARRIER, WARM_PRIMAL_REG = 0.01, 1e-6  # μ / `tol` and ρ at a warm start. More suits a large change.
WARM_PATIENCE = 5  # Steps without progress, after which a warm start begins again as a cold one.
MOST_RESTARTS = 24  # Moves in search of a point where the functions are finite. Each costs a step.

# Scaling: see `Measures` for a variable's *length* and *scale*, and `Iterate` for the *sizes*. A size that
# follows its measurement closely is accurate, but changes the merit function from step to step.
BOX_REACH, OPEN_REACH = 50, 2  # A variable's scale in lengths, with and without bounds. More lengthens steps.
BOUND_REACH = 400  # It is at most so many distances to a bound. More lets the slope of √x set the sizes.
CURVATURE_WEIGHT = 0.01  # In the objective's size. More steadies a start on a ridge, but slows others.
SIZE_FALL, SIZE_RISE = 2, 80  # The objective's size is measured anew once it is off by these factors, ...
ROW_FALL, ROW_RISE = 10, 1.5  # ... and a row's by these.
SETTLED = 0.01  # A variable has settled if its own Newton step is below this fraction of it.
STIFFEST = 1e3  # Its unit is then at most so many times the distance over which the value doubles.
LEAST_ROW_SIZE = 0.4  # With less, a row whose gradient vanishes gets too little regularization.
LARGE_MULTIPLIER = 0.2  # The dual error is divided by this times the largest multiplier, if that is over 1.
COMPLEMENTARITY_WEIGHT = 4  # In the KKT error.

# The barrier μ.
SOLVED_WITHIN = 10  # μ falls once the error is below so many μ, ...
BARRIER_FALL = 0.05  # ... by this factor. A faster fall risks a jam at a bound.
LAST_BARRIER = 0.01  # Its floor, times `Measures.gap_tolerance`. Less passes sooner, and conditions worse.
SLIDE_FROM, SLIDE_RISE = 100, 3  # An error that triples from within 100 `tol` shows a slide along a valley.
SLIDE_FALL, SLIDE_FLOOR = 0.01, 1e-4  # μ then falls by the first factor, down to the second times its floor.
BOUNDARY_MARGIN = 0.04  # The largest 1 − τ of the fraction-to-the-boundary rule. More is safer and slower.

# The dual regularization δ. More lets a step cut the corners of the rows, and leaves more of the violation.
MOST_DUAL_REG, DUAL_REG_BY_ERROR, DUAL_REG_BY_BARRIER = 0.01, 2, 10  # δ = min(0.01, 2 error, 10 μ).
# δ's floors before and after `dual_reg_factor` is applied, by how accurate the linear solver is.
DUAL_REG_FLOORS = {"single": (1e-4, 1e-6), "exact": (1e-9, 1e-13), "iterative": (1e-6, 1e-8)}
OUTWEIGHS = 0.002  # A violation matters if it is above this times the dual error, ...
SLOW_FALL = 0.4  # ... and falls slowly if a long step leaves this fraction of it.
DUAL_REG_FALL, DUAL_REG_RISE = 0.625, 1.3  # δ's factor after such a step, and after any other long one.
DUAL_REG_IF_REJECTED = 6  # Its rise after a step that is rejected.
# So many steps without progress, or so small a factor on δ, suggest that no multipliers exist.
DEGENERATE_IDLE, DEGENERATE_DUAL_REG = 3, 1e-3

# The step. Bolder values save steps while the model holds, and cost rejections where it does not.
LONG_STEP, SHORT_STEP = 0.5, 0.1  # The step sizes that count as such.
SLACK_CAUTION = 0.7  # The fraction-to-the-boundary rule counts this much of a slack's fall.
SLACK_KEPT = 0.4  # A new slack is at least this fraction of its linear prediction.
MOST_OVERSHOOT, OVERSHOOT_RISE = 25.0, 1.25  # See `StepControl.overshoot`, and its rise after each step.
PRIMAL_REG_FALL, PRIMAL_REG_FALL_IF_SHORT = 20, 1.5  # ρ is divided by these after a step that is accepted.
PRIMAL_REG_IF_REJECTED, PRIMAL_REG_IF_INDEFINITE = 2, 5  # Otherwise it is multiplied by these, ...
LEAST_PRIMAL_REG = 2e-4  # ... and is at least this times the error.
CONVEXIFICATION_FALL, CONVEXIFICATION_RISE, LEAST_CONVEXIFICATION = 2.3, 25, 0.05  # Likewise for θ.
ENOUGH_CONVEXIFICATION = 1.1  # A little over 1 makes the Hessian convex, if its concavity is known.
DOUBTED_CONVEXIFICATION = 27  # θ passes that cap only if it would reach this: the concavity was misjudged.
LENGTHENING, SHORTENING = 4, 0.6  # Factors on the step size's limit, after a step is accepted or rejected.
STEEP = 30  # Past so many times `least_variation`, no fall of the barrier terms excuses a rise of the value.
LEAST_FALL_RATIO = 0.1  # Actual over predicted, of a large fall. With less, a run may jump across a well.
# A rise of the merit is forgiven up to 3 times the change in the penalty, and 4,000 μ, for 15 steps without
# progress. More follows curved rows better, and can cycle.
FORGIVEN_PENALTIES, FORGIVEN_BARRIERS, FORGIVING_STEPS = 3, 4000, 15

# Giving up. More patience saves slow runs, and spends steps on lost ones.
ERROR_FALL = 0.7  # Progress is a fall of the error by this factor, ...
VALUE_FALL, NEARLY_FEASIBLE = 1e-3, 1e-3  # ... or, if nearly feasible, of the value by 1e-3 of its size ...
RELATIVE_FALL = 1e-4  # ... or by this fraction of itself. Less follows a narrow valley for longer.
PATIENCE, MOST_EXTRA_PATIENCE = 40, 100  # Steps without progress, and one more for every two variables.
THROWN_BACK_IDLE = 8  # After so many steps without progress, μ falls whenever the objective's size rises.
MOST_EXTRA_STEPS = 30  # Tiny steps past the test while the value still falls. A flat minimum uses them up.
MOST_PRIMAL_REG = 1e14  # Past this no step moves.
HUGE_MULTIPLIER, LASTING_VIOLATION = 1e8, 1e-4  # Together, the sign of rows that cannot be met.

# The line search, on sparse problems. Fitted on the COPS models and on collocation.
SEARCH_FIRST_BARRIER = 200  # Times the usual μ, if there are rows. Less jams a path, and more costs steps.
SEARCH_BARRIER_FALL, SEARCH_BOUNDARY_MARGIN = 0.2, 0.01  # `BARRIER_FALL` and `BOUNDARY_MARGIN` here.
SEARCH_HUGE = 1e4  # Times `HUGE_MULTIPLIER`, since a large barrier and a long chain both raise multipliers.
SEARCH_FIRST_PRIMAL_REG, SEARCH_LEAST_PRIMAL_REG = 1e-5, 1e-12  # A smaller ρ spoils the factorisation.
SEARCH_PRIMAL_REG_RISE, SEARCH_PRIMAL_REG_FALL = 8, 5  # ρ rises until the inertia is right, then falls, ...
CUT_SHORT, PRIMAL_REG_IF_CUT = 0.3, 3  # ... unless the search left under 0.3 of the step. Then it triples.
FEW_ROWS, SEARCH_CONVEXIFICATION_RISE = 0.1, 5  # With so few rows for each variable, θ rises before ρ does.
SEARCH_DUAL_REG = 1e-13  # More slows the rows of a long chain, and less drowns the Hessian in rounding.
JAMMED = 1e-2  # If the bounds allow only this step size, the linearised rows ask too much.
DUAL_REG_IF_JAMMED, DUAL_REG_FALL_IF_FREE = 30, 10  # δ is then multiplied by the first, and else divided.
FIRST_FUNNEL, LEAST_FIRST_FUNNEL = 10, 1e-2  # Times the first violation, taken as at least 0.01 for each row.
FUNNEL_KEPT = 0.9  # The fraction left when it narrows. Less holds a run to the rows before it finds a basin.
# The switching condition. A step is judged by the objective, and not by the violation, if ...
SWITCH_VIOLATION = 0.01  # ... the violation is within this fraction of the funnel, ...
SWITCH_FALL = 2  # ... and the step predicts a fall of so many times what meeting the rows may cost.
ARMIJO = 1e-4  # The fraction of the predicted fall that a step must bring.
MOST_CORRECTIONS, MOST_HALVINGS = 2, 12  # Of one step. Each costs values, and a correction a factorisation.
