"""The settings of the course, each with its reason. The sizes that belong to one recipe are in `recipes`.

Effort is counted in the units of `budget`. A loss is the logarithm of an error, so 0.03 is a change of 3%.
"""

# Folds
FOLDS = 4  # the fewest whose median outvotes one that runs away, while each still fits three quarters of the data
HELD_ROWS = 10_000  # enough to rank models by, so long data holds out less than a quarter
EXCITED = 0.2  # the share of any input's variance that a fold must keep, or it could not learn that input's effect

# One member
STARTS = 3  # that a recipe's members take in turn, since the best small model need not grow best
ORDER_PRICE = 0.4  # a start of twice the order must cut the error by a quarter: it may spend states on nonlinearity
GAIN = 0.03  # of the loss: less may be chance, and does not pay for a larger model
PRECISE = 0.05  # only a model with a lower error tries gates: to a rough one they add little but ways to run away
MOST_TERMS = 1500  # that act on a state: beyond this, one step of a fit takes seconds

# One fit
PATIENCE = 3  # checks in a row without a lower held-out error, which end a fit
FLAT = 0.12  # once the later half of a fit brings less than this share of its gain, a larger model gains faster
LONG_DATA = 6000  # rows. Levenberg–Marquardt starts on so many, and takes more only once it overfits
OVERFITS = 1.25  # times the error on the fitted rows: a held-out error above this asks for those further rows
MOST_PARAMETERS = 700  # for Levenberg–Marquardt on long data, and twice as many on short. Beyond, descent gains faster
MOST_BILINEAR = 300  # the same for a bilinear system, which is nearly linear in its parameters and so suits descent
FIRST_PULL = 40_000  # rows times the first ridge: under it a model barely moves, so the path begins without overfitting
FIRST_RIDGES = 2.0, 100.0  # that ridge's limits
LINEAR_RIDGE = 0.25  # the first ridge of a linear model, which has few parameters to overfit with
BACK_UP = 16  # times its last ridge: where a fit on more rows begins again. One of a larger model backs up twice
GENTLE_RATE = 0.3  # of descent's step size, with feedback or in polishing: there the full one unsettles a model

# The race
ROUND = 0.2  # of the effort so far: the work of a round, and so the grain in which a budget is used
ROUND_LIMITS = 0.25, 8.0  # less is all overhead, and more would be lost to Ctrl-C

# The committee
OWN_WEIGHT = 1 / 3  # of a member's loss beside its recipe's, which rests on more of the data
NEAR = 0.15  # members so little behind the leader err in other ways, and their median beats the leader
MOST_MEMBERS = 12  # more would barely steady the median, and would slow the lessons
KEPT = 6  # members that a model keeps for its bands; a spread from so many is right to within a third

# The student
FOLLOWS = 0.01  # the most that a student which follows adds to the committee's loss; on unlike input it adds more
TO_FOLLOW = 0.25  # the student's share of the budget, if it can start from a leading member
TO_CHANGE_FORM = 0.55  # the same if it cannot, since the leaders have feedback and it may have none
LESSON_SHARE = 0.07  # of that, for running the committee on new input
LESSON_ROWS = 8000, 400_000  # the fewest that settle a student, and the most that are worth their memory
LESSON_GAIN = 1.4  # the most by which their input is enlarged, so that a student does not go wild just beyond the data
DISAGREEMENT = 3.0  # times the committee's error: where its members are so far apart, their median teaches nothing

# Finishing
FINISHING = 0.06  # of a time budget, for the disturbance model and the bands
PROBING = 0.01  # of the effort, for each long test of a student's boundedness
UNDETERMINED = 0.02, 0.25  # an open step response is worth a warning from twice the error, within these limits
