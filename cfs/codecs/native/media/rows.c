#include "rows.h"

#include "numbers.h"
#include "recognise.h"

enum { WINDOW = 32, MOST_PAIRS = 12 };
enum { RISE = 12 }; /* the span over which a likeness must rise: whole pixels of any size */

/* Windows in the block's first half are compared with what follows and the others with what went before,
 * so that any distance up to half the block stays within it. */
typedef struct {
    const uint8_t *early[MOST_PAIRS], *late[MOST_PAIRS];
    size_t pairs;
} window_set;

/* The sum of absolute differences between the windows and what lies `distance` from them. */
static inline uint32_t unlikeness(const window_set *set, size_t distance)
{
#ifdef __SSE2__
    __m128i sums = _mm_setzero_si128();
    for (size_t i = 0; i < set->pairs; i++)
        for (size_t at = 0; at < WINDOW; at += sizeof sums) {
            const uint8_t *early = set->early[i] + at, *late = set->late[i] + at;
#define SUM_OF(a, b)                                                                                         \
    _mm_sad_epu8(_mm_loadu_si128((const __m128i *)(a)), _mm_loadu_si128((const __m128i *)(b)))
            sums = _mm_add_epi32(
                sums, _mm_add_epi32(SUM_OF(early, early + distance), SUM_OF(late, late - distance)));
#undef SUM_OF
        }
    return (uint32_t)_mm_cvtsi128_si32(_mm_add_epi32(sums, _mm_unpackhi_epi64(sums, sums)));
#else
    uint32_t sum = 0;
    for (size_t i = 0; i < set->pairs; i++) {
        const uint8_t *early = set->early[i], *late = set->late[i], *before = late - distance;
        for (size_t at = 0; at < WINDOW; at++)
            sum += (uint32_t)(abs(early[at] - early[at + distance]) + abs(late[at] - before[at]));
    }
    return sum;
#endif
}

size_t guess_rows(const uint8_t *details, size_t count, bool is_smooth, size_t *guesses)
{
    size_t half = count / 2, found = 0;
    window_set set = {.pairs = min_size(MOST_PAIRS, half / WINDOW)};
    uint32_t scores[MAX_ROW_GUESSES], latest[RISE] = {0};
    for (size_t i = 0; i < set.pairs; i++) {
        size_t from = half * i / set.pairs, to = half * (i + 1) / set.pairs;
        set.early[i] = details + busy_window(details, from, to, WINDOW);
        set.late[i] = details + busy_window(details, half + from, half + to, WINDOW);
    }
    for (size_t distance = MIN_ROW; set.pairs && distance <= min_size(half, MAX_ROW); distance++) {
        uint32_t score = unlikeness(&set, distance), earlier = latest[distance % RISE];
        latest[distance % RISE] = score;
        if ((found == MAX_ROW_GUESSES && score >= scores[found - 1]) || (is_smooth && score >= earlier))
            continue;
        size_t place = found < MAX_ROW_GUESSES ? found++ : found - 1;
        for (; place && score < scores[place - 1]; place--)
            scores[place] = scores[place - 1], guesses[place] = guesses[place - 1];
        scores[place] = score, guesses[place] = distance;
    }
    return found;
}
