#include "recognise.h"

#include "numbers.h"

enum {
    BLANK_PERIOD = 12, /* at which a blank stretch repeats, with 1, 2, 3, 4 or 6 bytes a pixel */
    PLACES_TRIED = 16,

    LEAST_SIZE = 1024, /* a smaller block has too little to gain */
    MOST_WINDOWS = 12,
    BYTES_A_WINDOW = 4096, /* fewer for a small block, which is quick to encode */
    MOST_LAG = 32,
    JUDGED = 144,
    WINDOW = MOST_LAG + JUDGED,
};

/* The usual sizes of a pixel, or of one sample from each channel of a recording, and of a sample in it. */
static const struct {
    uint8_t lag, lanes;
} periods[] = {{1, 1},  {2, 2},  {3, 3},  {4, 4},  {6, 6},       {8, 4},
               {12, 6}, {16, 4}, {18, 3}, {24, 3}, {MOST_LAG, 4}};

#define EACH_BYTE UINT64_C(0x0101010101010101)

/* Each bit of `byte` in a byte of its own. */
static inline uint64_t spread_bits(uint8_t byte)
{
    return (byte * UINT64_C(0x8040201008040201)) >> 7 & EACH_BYTE;
}

size_t busy_window(const uint8_t *src, size_t from, size_t to, size_t length)
{
    size_t best = from, most = 0, step = (to - from - length) / PLACES_TRIED + 1;
    for (size_t at = from; at + length <= to && most < length / 3; at += step) {
        uint32_t changes = 0;
        for (size_t i = at + BLANK_PERIOD; i < at + length; i++)
            changes += src[i] != src[i - BLANK_PERIOD];
        if (changes > most)
            best = at, most = changes;
    }
    return best;
}

/* About what a window's bytes cost as differences from those a fixed distance before, at the best distance.
 * Each byte of a sample has a scale of its own. A scale is set by the mean difference, which suits signals.
 * It is dear for code and records, whose differences are either 0 or anything. */
static uint32_t cost_of_differences(const uint8_t *window)
{
    uint32_t least = UINT32_MAX;
    for (size_t i = 0; i < sizeof periods / sizeof *periods; i++) {
        uint8_t sizes[JUDGED];
        uint32_t cost = 0, lanes = periods[i].lanes, each = JUDGED / lanes;
        for (size_t at = 0; at < JUDGED; at++)
            sizes[at] =
                (uint8_t)abs((int8_t)(window[MOST_LAG + at] - window[MOST_LAG + at - periods[i].lag]));
        for (size_t lane = 0; lane < lanes; lane++) {
            uint32_t sum = 0;
            for (size_t at = lane; at < JUDGED; at += lanes)
                sum += sizes[at];
            /* The entropy of Laplace's distribution is near log2(1 + 5 * mean). */
            cost +=
                each * (uint32_t)min_size(log_cost(16 + 5 * 16 * sum / each) - log_cost(16), 8 * COST_BIT);
        }
        least = cost < least ? cost : least;
    }
    return least;
}

/* Whether a window has what marks text: spaces, or line ends, far from the bytes on both sides. */
static bool is_text(const uint8_t *window)
{
    uint32_t strange = 0, separators = 0;
    for (size_t at = 1; at + 1 < WINDOW; at++) {
        uint8_t byte = window[at];
        bool is_space = (byte == ' ') | (byte == '\n') | (byte == '\t') | (byte == '\r');
        strange += ((byte < ' ') & !is_space) | (byte == 0x7F);
        separators += (is_space | (byte == ',')) & (window[at + 1] >= '0');
    }
    return !strange && separators >= 2;
}

/* Sampled numbers are told from other data by this: differences cost less than the bytes' own entropy. */
static bool has_samples(const uint8_t *const *windows, size_t count)
{
    uint16_t seen[256] = {0};
    uint32_t differences = 0, bytes = (uint32_t)count * JUDGED, entropy = bytes * log_cost(bytes);
    for (size_t i = 0; i < count; i++) {
        differences += cost_of_differences(windows[i]);
        for (size_t at = MOST_LAG; at < WINDOW; at++)
            seen[windows[i][at]]++;
    }
    for (size_t byte = 0; byte < 256; byte++)
        entropy -= seen[byte] ? seen[byte] * log_cost(seen[byte]) : 0;
    /* The slack lets in quiet sound and dark pictures, which have few values, but not noise. */
    return differences && differences < entropy + bytes * COST_BIT / 2 &&
           differences < bytes * (63 * COST_BIT / 8);
}

/* In a bilevel picture the ink comes in runs, which start and end as often at one bit of a byte as at any
 * other. */
static bool is_bilevel(const uint8_t *const *windows, size_t count, bool starts_low)
{
    uint32_t changes[8] = {0}, lone = 0;
    uint64_t total = 0, squares = 0;
    for (size_t i = 0; i < count; i++) {
        uint64_t packed = 0; /* a counter in each byte */
        for (const uint8_t *at = windows[i]; at + 1 < windows[i] + WINDOW; at++) {
            unsigned next = starts_low ? at[0] >> 1 | at[1] << 7 : at[0] << 1 | at[1] >> 7;
            uint8_t changed = (uint8_t)(at[0] ^ next);
            packed += spread_bits(changed);
            lone += (uint32_t)(spread_bits(changed & changed >> 1) * EACH_BYTE >> 56);
        }
        for (int bit = 0; bit < 8; bit++)
            changes[bit] += (uint8_t)(packed >> 8 * bit);
    }
    for (int bit = 0; bit < 8; bit++) {
        total += changes[bit];
        squares += (uint64_t)changes[bit] * changes[bit];
    }
    /* The counts may vary by a fifth of their mean, and by what chance adds to small ones. */
    bool is_even = 8 * squares - total * total <= total * total / 25 + 32 * total;
    /* Among unrelated bits, half of all runs are one bit long. */
    return total && is_even && 7 * lone <= 2 * total;
}

/* Unlike the windows that judge a block's kind, these fall on blank stretches too. */
static size_t rough_size(const uint8_t *src, size_t size, size_t windows)
{
    uint64_t cost = 0;
    for (size_t i = 0; i < windows; i++)
        cost += cost_of_differences(src + probe_at(i + 1, size - WINDOW));
    return 1 + (size_t)(cost * size / (windows * JUDGED * 8 * COST_BIT));
}

media_likeness media_recognise(const uint8_t *src, size_t size)
{
    const uint8_t *windows[MOST_WINDOWS];
    size_t count = min_size(size / BYTES_A_WINDOW + 3, MOST_WINDOWS), texts = 0;
    if (size < LEAST_SIZE)
        return (media_likeness){0};
    for (size_t i = 0; i < count; i++) {
        windows[i] = src + busy_window(src, size * i / count, size * (i + 1) / count, WINDOW);
        texts += is_text(windows[i]);
    }
    if (3 * texts >= 2 * count)
        return (media_likeness){0};
    return (media_likeness){.samples = has_samples(windows, count) ? rough_size(src, size, 2 * count) : 0,
                            .bilevel = is_bilevel(windows, count, false) || is_bilevel(windows, count, true)};
}
