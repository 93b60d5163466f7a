/* The models' arithmetic: odds, logarithms and hashes, in integers so that all machines agree. */
#ifndef CFS_MODEL_ARITHMETIC_H
#define CFS_MODEL_ARITHMETIC_H

#include "bitio.h"
#include "rangecoder.h"

#define LOGIT_UNIT 256                /* a logit is log2(p / (1 - p)) in these steps */
#define LOGIT_MAX (16 * LOGIT_UNIT - 1) /* the range coder resolves no longer odds */

#define ALWAYS_INLINE static inline __attribute__((always_inline))

/* Odd multipliers whose products' top bits make good hashes. The first two are the golden ratio. */
#define GOLDEN 0x9E3779B1u
#define GOLDEN_64 0x9E3779B97F4A7C15u
#define SCATTER 0x2545F491u

extern uint16_t cfs_squash_table[2 * LOGIT_MAX + 1];
extern uint16_t cfs_log_table[256]; /* rough_log, and 0 for 0 */

/* Fill the tables. Call it before using them, as often as is convenient, from any thread. */
void cfs_arithmetic_init(void);

static inline int clamp(int value, int least, int most)
{
    value = value < least ? least : value;
    return value > most ? most : value;
}

static inline unsigned at_most(unsigned value, unsigned most)
{
    return value < most ? value : most;
}

static inline int clamp_logit(int logit)
{
    return clamp(logit, -LOGIT_MAX, LOGIT_MAX);
}

/* The probability, 1 to RC_PROB_ONE - 1, of a logit within LOGIT_MAX of zero. */
static inline int squash(int logit)
{
    return cfs_squash_table[logit + LOGIT_MAX];
}

/* log2 of 1 <= n < 2^24 in LOGIT_UNITs: exact at powers of two, linear between them. */
static inline int rough_log(uint32_t n)
{
    int whole = 31 - __builtin_clz(n);
    return (whole - 1) * LOGIT_UNIT + (int)(n * LOGIT_UNIT >> whole);
}

#endif
