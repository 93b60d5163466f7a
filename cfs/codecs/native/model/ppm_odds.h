/* PPM's two questions, "is it the lead?" and "is it an escape?", and the odds on their answers.
 *
 * Counts say little in contexts seen a few times, which most are. So the odds are learned: each of
 * several features of the situation picks a weight, and the logit is the weights' sum. */
#ifndef CFS_MODEL_PPM_ODDS_H
#define CFS_MODEL_PPM_ODDS_H

#include "ppm_tree.h"

#define MAX_FEATURES 4
#define LEVELS 16 /* the values of `level` */
#define ORDERS (PPM_MAX_ORDER + 1)
#define PAIR_BITS 12
#define WEIGHT_SHIFT 3 /* weights are this many bits finer than logits */

/* These and the factors on the priors measured best over text, source code and binaries. */
#define RATE_SHIFT 18   /* a weight moves by error * rate >> RATE_SHIFT */
#define BASE_RATE 700   /* a full error then moves the logit by a twelfth of a bit */
#define FIRST_BOOST 3500
#define BOOST_FADE 5    /* each use takes 1/32 of the boost */
#define ESCAPE_COUNT 17 /* what the priors reckon for symbols not yet seen */
#define ALONE_DOUBT 600 /* the same for a context with one symbol, as a logarithm */

typedef struct {
    int16_t value;
    uint16_t boost; /* extra learning rate, which fades as the weight is used */
} ppm_weight;

typedef struct {
    struct {
        ppm_weight inherited[LEVELS][LEVELS];
        ppm_weight order[ORDERS][16];
        ppm_weight suffix[LEVELS][LEVELS];
        ppm_weight pair[1 << PAIR_BITS];
    } alone;
    struct {
        ppm_weight history[256];
        ppm_weight order[ORDERS][16];
        ppm_weight pair[1 << PAIR_BITS];
    } lead;
    struct {
        ppm_weight suffix[2][LEVELS][LEVELS];
        ppm_weight excluded[2][LEVELS][LEVELS];
        ppm_weight previous[2][256];
    } escape;
} ppm_odds;

typedef struct {
    int prior; /* a logit from the counts alone, which the weights correct */
    int features;
    ppm_weight *weights[MAX_FEATURES];
} ppm_question;

/* The last byte, and what happened in the longest context of each of the latest bytes. */
typedef struct {
    uint32_t byte, outcomes;
} ppm_past;

static inline void odds_init(ppm_odds *odds)
{
    ppm_weight *weights = (ppm_weight *)odds;
    for (size_t i = 0; i < sizeof *odds / sizeof *weights; i++)
        weights[i] = (ppm_weight){.boost = FIRST_BOOST};
}

/* For n < 256: 0, 1, 2 and 3 have a level each, and after that there are two to a doubling. */
ALWAYS_INLINE unsigned level(unsigned n)
{
    return (unsigned)cfs_log_table[n] / (LOGIT_UNIT / 2) + (n == 1);
}

ALWAYS_INLINE ppm_weight *pair_weight(ppm_weight *pairs, ppm_past past, uint8_t symbol)
{
    return &pairs[(past.byte << 8 | symbol) * GOLDEN >> (32 - PAIR_BITS)];
}

/* Is it the only symbol that this context has seen? */
ALWAYS_INLINE ppm_question ask_alone(ppm_odds *odds, const ppm_tree *tree, const ppm_node *node,
                                     ppm_past past)
{
    const ppm_node *suffix = tree_at(tree, node->suffix);
    unsigned support = suffix->lead == node->lead ? 1 + at_most(level(suffix->count / 4), 14) : 0;
    return (ppm_question){
        cfs_log_table[node->count] - ALONE_DOUBT,
        4,
        {
            &odds->alone.inherited[level(node->count / 4)][node->list / LEVELS],
            &odds->alone.order[node->order][past.outcomes & 15],
            &odds->alone.suffix[level(suffix->others)][support],
            pair_weight(odds->alone.pair, past, node->lead),
        },
    };
}

/* Is it the lead, of several symbols? */
ALWAYS_INLINE ppm_question ask_lead(ppm_odds *odds, const ppm_node *node, ppm_past past)
{
    return (ppm_question){
        (cfs_log_table[node->count] - rough_log(node->others_total + ESCAPE_COUNT)) * 5 / 8,
        3,
        {
            &odds->lead.history[node->history],
            &odds->lead.order[node->order][past.outcomes & 15],
            pair_weight(odds->lead.pair, past, node->lead),
        },
    };
}

/* Is it none of the node's symbols? Those not yet `excluded` have counts that add up to `total`. */
ALWAYS_INLINE ppm_question ask_escape(ppm_odds *odds, const ppm_tree *tree, const ppm_node *node,
                                      ppm_past past, bool longest, unsigned excluded, unsigned total)
{
    const ppm_node *suffix = tree_at(tree, node->suffix);
    unsigned choices = level(node->others + 1 - excluded);
    int weight = rough_log(total);
    unsigned lost = at_most((unsigned)(rough_log(node_total(node)) - weight) / (LOGIT_UNIT / 2), LEVELS - 1);
    return (ppm_question){
        (rough_log(ESCAPE_COUNT + node->others * 2) - weight) * 9 / 8,
        3,
        {
            &odds->escape.suffix[longest][choices][level(suffix->others - node->others)],
            &odds->escape.excluded[longest][node->order - (node->order == PPM_MAX_ORDER)][lost],
            &odds->escape.previous[longest][past.byte],
        },
    };
}

/* The probability of "yes". */
ALWAYS_INLINE int odds_predict(const ppm_question *question)
{
    int sum = 0;
    for (int i = 0; i < question->features; i++)
        sum += question->weights[i]->value;
    return squash(clamp_logit(question->prior + (sum >> WEIGHT_SHIFT)));
}

ALWAYS_INLINE void odds_learn(const ppm_question *question, int probability, bool answer)
{
    int error = (answer ? (int)RC_PROB_ONE : 0) - probability;
    for (int i = 0; i < question->features; i++) {
        ppm_weight *weight = question->weights[i];
        int change = (error * (weight->boost + BASE_RATE) + (1 << RATE_SHIFT) / 2) >> RATE_SHIFT;
        weight->value = (int16_t)(weight->value + change);
        weight->boost -= weight->boost >> BOOST_FADE;
    }
}

#endif
