"""The settings of the course, each with its reason. The sizes that belong to one recipe are in `recipes`.

Effort is counted in the units of `budget`. A loss is the logarithm of an error, so 0.03 is a change of 3%.
"""

# Folds
FOLDS = 4  # enough for a mean and for a median of teachers, while each still fits three quarters of the data
HELD_ROWS = 10_000  # enough to rank models by, so long data holds out less than a quarter
EXCITED = 0.2  # the share of any input's variance that a fold must keep, or it could not learn that input's effect

# One member
STARTS = 3  # that a recipe's members take in turn, since the best small model need not grow best
ORDER_PRICE = 0.4  # a start of twice the order must cut the error by a quarter: it may spend states on nonlinearity
GAIN = 0.03  # of the loss: less may be chance, and does not pay for a larger model
PRECISE = 0.05  # a lower error owes little to chance. Only such a model tries gates, or to become exact
MOST_TERMS = 1500  # that act on a state: beyond this, one step of a fit takes seconds

# One fit
PATIENCE = 3  # checks in a row without a lower held-out error, which end a fit
FLAT = 0.12  # once the later half of a fit brings less than this share of its gain, a larger model gains faster
LONG_DATA = 6000  # rows. Levenberg–Marquardt starts on so many, and takes more only once it overfits
OVERFITS = 1.25  # times the error on the fitted rows: a held-out error above this asks for those further rows
OVERFITS_IF_PRECISE = 1.05  # the same where the two errors differ little by chance
MOST_PARAMETERS = 700  # for Levenberg–Marquardt on long data, and twice as many on short. Beyond, descent gains faster
MOST_BILINEAR = 300  # the same for a rough bilinear system, which is nearly linear in its parameters and suits descent
FIRST_PULL = 40_000  # rows times the first ridge: under it a model barely moves, so the path begins without overfitting
FIRST_RIDGES = 2.0, 100.0  # that ridge's limits
LINEAR_RIDGE = 0.25  # the first ridge of a linear model, which has few parameters to overfit with
BACK_UP = 16  # times its last ridge: where a fit on more rows begins again. One of a larger model backs up twice
RANGE_PRICE = 10.0  # times the ridge, up to 1: the weight of growth within the inputs' range. Both stand in for data
DESCENT_RANGE_PRICE = 0.3  # the same for descent, which has no ridge
GENTLE_RATE = 0.3  # of descent's step size, with feedback or in polishing: there the full one unsettles a model

# The race
ROUND = 0.2  # of the effort so far: the work of a round, and so the grain in which a budget is used
ROUND_LIMITS = 0.25, 8.0  # less is all overhead, and more would be lost to Ctrl-C

# The committee
ESCAPE_MARGIN = 0.2  # by which a model that runs away within the inputs' range must beat one that does not
OWN_WEIGHT = 1 / 3  # of a member's loss beside its recipe's, which alone is all out of fold
SIZE_MARGIN = 0.15  # by which a nonlinear model must win, if it has as many parameters as y has values
NEAR = 0.4  # members so little behind the leader err in other ways, and their mean beats the leader
CLOSE = 0.2  # the same where errors are small and so owe little to chance
MOST_CONSIDERED, MOST_MEMBERS = 12, 4  # more would barely steady the mean, and would make it large
KEPT = 6  # members that a model keeps for its bands; a spread from so many is right to within a third
FOLLOWS = 0.01  # the most that a simpler system may add to the loss of the mean that it replaces

# Teaching
AMPLE = 30  # values of y for each parameter of the largest bilinear system: with more, it needs no teacher
TEACHERS_LEAD = 0.25  # by which a feedback system must be ahead to teach. The margin for an escape alone is less
MANY_TEACHERS = 8  # leading members, whose median is steadier than the mean of the few that one system can hold
TO_FOLLOW = 0.25  # the student's share of the budget, if it can start from a leading member
TO_CHANGE_FORM = 0.55  # the same if it cannot, since the leaders have feedback and it may have none
LESSON_SHARE = 0.07  # of that, for running the teachers on new input
LESSON_ROWS = 8000, 400_000  # the fewest that settle a student, and the most that are worth their memory
LESSON_GAIN = 1.4  # the most by which their input is enlarged, so that a student does not go wild just beyond the data
DISAGREEMENT = 3.0  # times the teachers' error: where they are so far apart, their median teaches nothing

# The last fit
LAST_FIT = 0.15  # its share of the budget
LAST_SAMPLE = 10  # times the rows that a fit starts on
WEAK_RIDGE = 0.01  # a model whose held-out error fell until its ridge was below this is determined by the data

# Finishing
FINISHING = 0.06  # of a time budget, for the mean, the disturbance model and the bands
PROBING = 0.01  # of the effort, for the long test of boundedness and again for a proof
UNDETERMINED = 0.02, 0.25  # an open step response is worth a warning from twice the error, within these limits
