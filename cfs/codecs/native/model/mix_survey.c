#include "mix_survey.h"

#include "mix_model.h"

#define MIN_PERIOD 3    /* the plain orders cover shorter ones */
#define MAX_PERIOD 4096 /* a row of 2,048 16-bit samples; trying them all costs 1% of coding */
#define MIN_ROW 64      /* anything shorter is a record, not a row of samples */
#define MAX_PROBES 32   /* stretches of the block on which periods are compared */
#define PROBE_BYTES 256

uint8_t cfs_mix_classify(const uint8_t *bytes, size_t size)
{
    uint32_t controls = 0, zeros = 0, high = 0;
    for (size_t i = 0; i < size; i++) {
        controls += (bytes[i] < '\t') | ((bytes[i] > '\r') & (bytes[i] < ' '));
        zeros += bytes[i] == 0;
        high += bytes[i] >> 7;
    }
    /* The limits on `high` and `zeros` are about where the alphabets take as many decisions. */
    if (controls <= size / 32)
        return PROFILE_TEXT | (high <= size / 4 ? ALPHABET_TEXT : ALPHABET_PLAIN) << MODE_ALPHABET_SHIFT;
    return PROFILE_BINARY | (zeros > size / 8 ? ALPHABET_ZEROS : ALPHABET_PLAIN) << MODE_ALPHABET_SHIFT;
}

typedef struct {
    const uint8_t *starts[MAX_PROBES];
    size_t count;
} probe_set;

/* How much the probed bytes differ from those `distance` before them. */
static unsigned difference(const probe_set *probes, size_t distance)
{
    int sum = 0;
    for (size_t probe = 0; probe < probes->count; probe++) {
        const uint8_t *now = probes->starts[probe], *then = now - distance;
        for (int i = 0; i < PROBE_BYTES; i++)
            sum += abs(now[i] - then[i]);
    }
    return (unsigned)sum;
}

/* The distance at which bytes differ least, if that is under half the mean; else 0. */
static unsigned find_period(const probe_set *probes, size_t longest)
{
    unsigned least = UINT32_MAX, period = 0;
    uint64_t sum = 0;
    for (unsigned distance = MIN_PERIOD; distance <= longest; distance++) {
        unsigned found = difference(probes, distance);
        sum += found;
        if (found < least - least / 32) { /* a period's multiples tie with it, give or take */
            least = found;
            period = distance;
        }
    }
    return (uint64_t)least * longest * 2 < sum ? period : 0;
}

frame_header cfs_mix_survey(const uint8_t *block, size_t size)
{
    frame_header header = {.mode = cfs_mix_classify(block, size)};
    probe_set probes = {.count = at_most((unsigned)size / (2 * PROBE_BYTES), MAX_PROBES)};
    if ((header.mode & MODE_PROFILE) == PROFILE_TEXT || !probes.count)
        return header;
    size_t longest = at_most((unsigned)size / 8, MAX_PERIOD);
    for (size_t i = 0; i < probes.count; i++)
        probes.starts[i] = block + longest + (size - longest - PROBE_BYTES) * i / probes.count;
    header.period = (uint16_t)find_period(&probes, longest);
    if (header.period) {
        bool samples = header.period >= MIN_ROW && header.period % 2 == 0 &&
                       difference(&probes, 2) * 2 < difference(&probes, 1);
        header.mode = (header.mode & MODE_ALPHABET) | (samples ? PROFILE_SAMPLES : PROFILE_RECORDS);
    }
    return header;
}
