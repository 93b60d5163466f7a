/* The lane arithmetic of `mix` in plain C. This is the definition that mix_avx2.c must equal. */
#include "mix_model.h"

static inline int16_t saturate(int value)
{
    return (int16_t)clamp(value, INT16_MIN, INT16_MAX);
}

/* Return row 0 of the slot with this check. If there is none, clear and take the least used. */
ALWAYS_INLINE uint8_t *lanes_find(history_line *line, uint8_t check)
{
    unsigned least = 0;
    for (unsigned way = 0; way < WAYS; way++) {
        if (line->rows[0][way] == check)
            return &line->rows[0][way];
        least = line->rows[1][way] < line->rows[1][least] ? way : least;
    }
    for (int row = 1; row <= SLOT_NODES; row++)
        line->rows[row][least] = 0;
    line->rows[0][least] = check;
    return &line->rows[0][least];
}

/* A bit for each lane whose history is not empty. */
ALWAYS_INLINE unsigned lanes_seen(const uint8_t *histories)
{
    unsigned seen = 0;
    for (int i = 0; i < LANES; i++)
        seen |= (unsigned)(histories[i] != 0) << i;
    return seen;
}

/* Turn each lane's estimate into a logit. */
ALWAYS_INLINE void lanes_inputs(const estimate *estimates, int16_t *inputs)
{
    for (int i = 0; i < LANES; i++) {
        int p = (int)(estimates[i] >> RATE_BITS | 1);
        inputs[i] = (int16_t)(rough_log((uint32_t)p) - rough_log((uint32_t)(ESTIMATE_ONE - p)));
    }
}

/* The inputs' logit under the sum of the chosen weight sets. */
ALWAYS_INLINE int lanes_mix(const int16_t *inputs, weight_set *const *sets)
{
    int sum = 0;
    for (int i = 0; i < LANES; i += 2) {
        int16_t first = sets[0]->of[i], second = sets[0]->of[i + 1];
        for (int set = 1; set < SELECTORS; set++) {
            first = saturate(first + sets[set]->of[i]);
            second = saturate(second + sets[set]->of[i + 1]);
        }
        sum += (first * inputs[i] + second * inputs[i + 1]) >> PRODUCT_SHIFT;
    }
    return sum >> (WEIGHT_BITS - PRODUCT_SHIFT);
}

/* Move each chosen weight by input * step / 2^15. */
ALWAYS_INLINE void lanes_train(const int16_t *inputs, weight_set *const *sets, int16_t step)
{
    for (int set = 0; set < SELECTORS; set++)
        for (int i = 0; i < LANES; i++)
            sets[set]->of[i] = saturate(sets[set]->of[i] + ((inputs[i] * step + (1 << 14)) >> 15));
}

/* Move each estimate toward the bit. Taking rate^2 from the rate makes it fall as 1/n. */
ALWAYS_INLINE void lanes_learn(estimate *estimates, int bit)
{
    for (int i = 0; i < LANES; i++) {
        int p = (int)(estimates[i] >> RATE_BITS), rate = estimates[i] & RATE_MASK;
        int move = (int)((unsigned)(bit ? ESTIMATE_ONE - 1 - p : p) * (unsigned)rate >> RATE_SHIFT);
        p += bit ? move : -move;
        rate -= (rate * rate >> RATE_SHIFT) + (rate > LEAST_RATE);
        estimates[i] = (estimate)p << RATE_BITS | (estimate)rate;
    }
}

#define MIX_LOOP cfs_mix_portable
#include "mix_loop.h"
