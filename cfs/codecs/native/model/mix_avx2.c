/* The lane arithmetic of `mix` in AVX2. mix_portable.c says what each function computes. */
#include "mix_model.h"

#ifdef MIX_HAS_AVX2
#include <immintrin.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,bmi,bmi2"))), apply_to = function)
#else
#pragma GCC target("avx2,bmi,bmi2")
#endif

#define LOAD(address) _mm256_loadu_si256((const __m256i *)(address))
#define STORE(address, value) _mm256_storeu_si256((__m256i *)(address), value)
#define EACH(value) _mm256_set1_epi32(value)

/* No branches: whether a context is new is as hard to predict as the data. */
ALWAYS_INLINE uint8_t *lanes_find(history_line *line, uint8_t check)
{
    static const uint32_t kept[2][WAYS] = {
        {~0u, ~0u, ~0u, ~0u},                         /* found: every column stays */
        {~0xFFu, ~0xFF00u, ~0xFF0000u, ~0xFF000000u}, /* taken over: its column is cleared */
    };
    __m128i top = _mm_loadl_epi64((const __m128i *)line);
    __m128i uses = _mm_unpacklo_epi8(_mm_srli_epi64(top, 32), _mm_set_epi32(0, 0, -1, 0x01010101));
    __m128i found = _mm_and_si128(_mm_cmpeq_epi8(top, _mm_set1_epi8((char)check)), _mm_cvtsi32_si128(-1));
    /* A way's claim is 0 if its check agrees, else 256 plus its first history. The least wins. */
    __m128i claims = _mm_andnot_si128(_mm_unpacklo_epi8(found, found), uses);
    unsigned best = (unsigned)_mm_cvtsi128_si32(_mm_minpos_epu16(claims)), way = best >> 16;
    __m256i keep = EACH((int)kept[best >> 8 & 1][way]);
    STORE(line->rows[0], _mm256_and_si256(LOAD(line->rows[0]), keep));
    STORE(line->rows[8], _mm256_and_si256(LOAD(line->rows[8]), keep));
    line->rows[0][way] = check;
    return &line->rows[0][way];
}

/* rough_log plus a constant. AVX2 can't count leading zeros, but an integer below 2^24 converts
 * to a float exactly, whatever the rounding mode, and that float's top bits are the logarithm. */
ALWAYS_INLINE __m256i biased_log(__m256i n)
{
    return _mm256_srli_epi32(_mm256_castps_si256(_mm256_cvtepi32_ps(n)), 23 - 8);
}

ALWAYS_INLINE __m256i logits_of(const estimate *estimates)
{
    __m256i p = _mm256_or_si256(_mm256_srli_epi32(LOAD(estimates), RATE_BITS), EACH(1));
    return _mm256_sub_epi32(biased_log(p), biased_log(_mm256_sub_epi32(EACH(ESTIMATE_ONE), p)));
}

ALWAYS_INLINE void lanes_inputs(const estimate *estimates, int16_t *inputs)
{
    __m256i interleaved = _mm256_packs_epi32(logits_of(estimates), logits_of(estimates + 8));
    STORE(inputs, _mm256_permute4x64_epi64(interleaved, _MM_SHUFFLE(3, 1, 2, 0)));
}

ALWAYS_INLINE unsigned lanes_seen(const uint8_t *histories)
{
    __m128i empty = _mm_cmpeq_epi8(_mm_load_si128((const __m128i *)histories), _mm_setzero_si128());
    return (unsigned)_mm_movemask_epi8(empty) ^ 0xFFFF;
}

ALWAYS_INLINE int lanes_mix(const int16_t *inputs, weight_set *const *sets)
{
    __m256i weights = LOAD(sets[0]);
    for (int set = 1; set < SELECTORS; set++)
        weights = _mm256_adds_epi16(weights, LOAD(sets[set]));
    __m256i pairs = _mm256_srai_epi32(_mm256_madd_epi16(weights, LOAD(inputs)), PRODUCT_SHIFT);
    __m128i sum = _mm_add_epi32(_mm256_castsi256_si128(pairs), _mm256_extracti128_si256(pairs, 1));
    sum = _mm_add_epi32(sum, _mm_shuffle_epi32(sum, _MM_SHUFFLE(1, 0, 3, 2)));
    sum = _mm_add_epi32(sum, _mm_shuffle_epi32(sum, _MM_SHUFFLE(2, 3, 0, 1)));
    return _mm_cvtsi128_si32(sum) >> (WEIGHT_BITS - PRODUCT_SHIFT);
}

ALWAYS_INLINE void lanes_train(const int16_t *inputs, weight_set *const *sets, int16_t step)
{
    __m256i change = _mm256_mulhrs_epi16(LOAD(inputs), _mm256_set1_epi16(step));
    for (int set = 0; set < SELECTORS; set++)
        STORE(sets[set], _mm256_adds_epi16(LOAD(sets[set]), change));
}

ALWAYS_INLINE void lanes_learn(estimate *estimates, int bit)
{
    __m256i flip = EACH(-bit); /* complementing a probability turns a rise into a fall */
    for (int i = 0; i < LANES; i += 8) {
        __m256i old = LOAD(estimates + i), rate = _mm256_and_si256(old, EACH(RATE_MASK));
        __m256i gap = _mm256_srli_epi32(_mm256_xor_si256(old, flip), RATE_BITS);
        gap = _mm256_sub_epi32(gap, _mm256_srli_epi32(_mm256_mullo_epi32(gap, rate), RATE_SHIFT));
        __m256i p = _mm256_slli_epi32(_mm256_xor_si256(gap, flip), RATE_BITS);
        __m256i fall = _mm256_srli_epi32(_mm256_madd_epi16(rate, rate), RATE_SHIFT);
        rate = _mm256_add_epi32(_mm256_sub_epi32(rate, fall), _mm256_cmpgt_epi32(rate, EACH(LEAST_RATE)));
        STORE(estimates + i, _mm256_or_si256(p, rate));
    }
}

#define MIX_LOOP cfs_mix_avx2
#include "mix_loop.h"

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
