"""The settings of the course, each with its reason. The sizes that belong to one recipe are in `recipes`.

Effort is counted in the units of `budget`. A loss is the logarithm of an error, so 0.03 is a change of 3%.
"""

# Folds
FOLDS = 4  # the fewest whose median outvotes one that runs away, while each still fits three quarters of the data
HELD_ROWS = 10_000  # enough to rank models by, so long data holds out less than a quarter
EXCITED = 0.2  # the share of any input's variance that a fold must keep, or it could not learn that input's effect

# One member
GAIN = 0.03  # of the loss: less may be luck, and does not pay for a larger model
ROOTS = 3  # starts that a member grows from in turn, since the best small model need not grow best
ORDER_PRICE = 0.4  # a start of twice the order must cut the error by a quarter: it may spend states on nonlinearity
OVERFITS = 1.7  # times the error on the fitted rows: a model whose held-out error is above this needs no more size
MISSES = 2  # growths in a row that gain nothing, after which a member begins again from a start
IDLE_CHAINS = 4  # such beginnings in a row that gain nothing, after which it is finished

# One fit
PATIENCE = 3  # checks in a row without a lower held-out error, which end a fit
FLAT = 0.12  # once the later half of a fit brings less than this share of its gain, a larger model gains faster
LONG_DATA = 6000  # rows. Levenberg–Marquardt starts on so many, and takes more only once it overfits
MOST_PARAMETERS = 700  # for Levenberg–Marquardt on long data, and twice as many on short. Beyond, descent gains faster
MOST_BILINEAR = 300  # the same for a bilinear system, which is nearly linear in its parameters and so suits descent
MOST_TERMS = 1500  # that act on a state: beyond this, one step of either method takes seconds

# The race
ROUND = 0.2  # of the effort so far: the work of a round, and so the grain in which a budget is used
ROUND_LIMITS = 0.25, 8.0  # less is all overhead, and more would be lost to Ctrl-C
HEARING = 2.5e-4, 1.0  # effort for each fitted row, and at most, before a recipe's error counts against it
HEARING_SHARE = 0.025  # of the race so far, if that is more
GREED = 3.0  # a recipe's share of the work falls with this power of its error
MOST_REGRET = 0.6  # but no further than for this loss behind the leader, since a slow starter may yet win
FOLD_GAINS = 0.5, 2.5  # times the luck: what further folds gain, if the first member does not overfit and if it does
HOPEFUL = 5.0  # times the luck: a recipe that is further behind on the first fold enters no other
HANDICAP = 0.2  # of a linear recipe, which has little left to gain, and of one that can only teach
LUCK = 0.1, 0.7  # chance in a held-out loss: at most the first, or the second over √(number of independent errors)

# The committee
WITHIN = 3.0  # times the luck: recipes so close behind the leader err in other ways, and their median beats either
OUTCAST = 0.2, 7.0  # a loss, and a factor on the luck: a member behind by both on all the data had a poor start
SEATS = 3  # for each fold
WITNESSES = 6  # members that a model keeps for its bands; a spread from so many is right to within a third

# The student
FOLLOWS = 0.01  # the most that a student which follows adds to the committee's loss; on unlike input it adds more
TEACHING = 0.25, 0.6  # shares of the effort, if a member has the allowed form and if none has
TAUGHT_IN = 30.0  # effort. In a longer race the first share falls with its root, as a member needs little to follow
LESSON_SHARE = 0.05  # of that, for running the committee on new input
LESSON_ROWS = 8000, 400_000  # the fewest that settle a student, and the most that are worth their memory
LESSON_GAIN = 1.4  # the most by which their input is enlarged, so that a student does not go wild just beyond the data
DISCORD = 3.0  # times the committee's error: where its members are so far apart, their median teaches nothing

# Finishing
FINISHING = 0.06  # of a time budget, for the disturbance model and the bands
UNDETERMINED = 0.02, 0.25  # a doubt about a step response is worth a warning from twice the error, within these limits
