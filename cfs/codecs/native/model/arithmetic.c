#include "arithmetic.h"

#include <pthread.h>

#define STEP_RATIO 4283353945u /* 2^(-1 / LOGIT_UNIT) as a fraction of 2^32 */

uint16_t cfs_squash_table[2 * LOGIT_MAX + 1];
uint16_t cfs_log_table[256];

static void fill_tables(void)
{
    for (uint32_t n = 1; n < 256; n++)
        cfs_log_table[n] = (uint16_t)rough_log(n);

    const uint64_t one = (uint64_t)1 << 32;
    uint64_t odds_against = one;
    for (int logit = 0; logit <= LOGIT_MAX; logit++) {
        uint32_t p = (uint32_t)(one * RC_PROB_ONE / (one + odds_against));
        p = at_most(p, RC_PROB_ONE - 1);
        cfs_squash_table[LOGIT_MAX + logit] = (uint16_t)p;
        cfs_squash_table[LOGIT_MAX - logit] = (uint16_t)(RC_PROB_ONE - p);
        odds_against = odds_against * STEP_RATIO >> 32;
    }
}

void cfs_arithmetic_init(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, fill_tables);
}
