#include "layout.h"

#include "rows.h"

enum {
    DETAIL_SPAN = 2, /* a detail is the difference over this many pixels, which stands out from noise */
    BLUR = 8,        /* pixels summed to see the shapes under heavy noise */
    MOST_ROW_MOVES = 16,
    MOST_ROWS_FOR_PADDING = 64,
};

/* The block's samples in their own order. */
typedef struct {
    uint16_t *values;
    int32_t *blurred; /* the sum of each and those of its channel before it */
    size_t count, channels;
} sample_list;

/* Each sample's difference from an earlier one of its channel, on a logarithmic scale around 128. */
static void find_details(sample_list samples, uint8_t *details)
{
    size_t lag = min_size(DETAIL_SPAN * samples.channels, samples.count);
    memset(details, 128, lag);
    for (size_t i = lag; i < samples.count; i++) {
        int step = samples.values[i] - samples.values[i - lag];
        int size = (int)log_cost((uint32_t)abs(step) + 1) * 7 / 16;
        details[i] = (uint8_t)(step < 0 ? 128 - size : 128 + size);
    }
}

/* The blurred samples, stretched so that most of them fill the range of a byte. */
static void find_shapes(sample_list samples, uint8_t *shapes)
{
    int64_t mean = 0, spread = 1;
    for (size_t i = 0; i < PICTURE_PROBES; i++)
        mean += samples.blurred[probe_at(i, samples.count)];
    mean /= PICTURE_PROBES;
    for (size_t i = 0; i < PICTURE_PROBES; i++)
        spread += llabs(samples.blurred[probe_at(i, samples.count)] - mean);
    int64_t gain = ((int64_t)48 << 16) * PICTURE_PROBES / spread; /* the mean deviation becomes 48 */
    for (size_t i = 0; i < samples.count; i++) {
        int64_t level = 128 + ((samples.blurred[i] - mean) * gain >> 16);
        shapes[i] = (uint8_t)(level < 0 ? 0 : level > 255 ? 255 : level);
    }
}

typedef struct {
    size_t row; /* 0 for none */
    /* What the probes cost: by their west neighbours alone, with the row above, and in all ways together. */
    uint32_t by_west, by_row, score;
} row_choice;

/* In the first row, the row below stands in for the one above. Otherwise long rows would seem better. */
static void try_row(sample_list samples, size_t row, row_choice *best)
{
    const uint16_t *x = samples.values;
    uint32_t by_west = 0, by_north = 0, by_median = 0, by_mean = 0, blurred = 0;
    for (size_t i = 0; i < PICTURE_PROBES; i++) {
        size_t at = samples.channels + probe_at(i, samples.count - samples.channels);
        size_t north = at >= row + samples.channels ? at - row : min_size(at + row, samples.count - 1);
        neighbours near = {.w = x[at - samples.channels], .n = x[north], .nw = x[north - samples.channels]};
        by_west += error_cost(x[at] - near.w);
        by_north += error_cost(x[at] - near.n);
        by_median += error_cost(x[at] - predict_median(near));
        by_mean += error_cost(x[at] - (near.w + near.n) / 2);
        blurred += error_cost(samples.blurred[at] - samples.blurred[north]);
    }
    uint32_t score = by_north + by_median + blurred;
    if (!best->row || score < best->score)
        *best = (row_choice){row, by_west, (uint32_t)min_size(by_median, by_mean), score};
}

static void try_guesses(sample_list samples, const uint8_t *view, bool is_smooth, row_choice *best)
{
    size_t guesses[MAX_ROW_GUESSES], channels = samples.channels;
    row_choice own = {0};
    for (size_t i = 0, count = guess_rows(view, samples.count, is_smooth, guesses); i < count; i++)
        try_row(samples, guesses[i], &own);
    /* Slanting lines make a guess too long or too short by some pixels, so it is moved while that helps. */
    for (size_t centre = 0, moves = 0; centre != own.row && moves < MOST_ROW_MOVES; moves++) {
        centre = own.row;
        for (size_t row = centre - 2 * channels; row != centre + 3 * channels; row += channels)
            if (row >= MIN_ROW && row <= samples.count / 2 && row != centre)
                try_row(samples, row, &own);
    }
    if (own.row && (!best->row || own.score < best->score))
        *best = own;
}

/* Returns a row's length in samples, or one that leaves the block a single row. `view` is room for a byte
 * each. */
static size_t find_row(sample_list samples, uint8_t *view)
{
    row_choice best = {0};
    find_details(samples, view);
    try_guesses(samples, view, false, &best);
    if (best.row && best.by_row > best.by_west - best.by_west / 12) { /* the details may be only noise */
        find_shapes(samples, view);
        try_guesses(samples, view, true, &best);
    }
    bool helps = best.row && best.by_row < best.by_west + best.by_west / 16;
    return helps ? best.row : CFS_MAX_INPUT / samples.channels * samples.channels;
}

/* A row that is not of whole pixels ends with padding, which is where the samples are least. */
static size_t origin_by_padding(sample_list samples, size_t row)
{
    size_t padding = row % samples.channels, best = 0, rows = (samples.count - padding) / row;
    uint32_t least = UINT32_MAX;
    for (size_t start = 0; start < row; start++) {
        uint32_t sum = 0;
        for (size_t y = rows - min_size(rows, MOST_ROWS_FOR_PADDING); y < rows; y++)
            for (size_t i = 0; i < padding; i++)
                sum += samples.values[y * row + start + i];
        if (sum < least)
            least = sum, best = start;
    }
    return row - 1 - (best + padding - 1) % row;
}

/* A pixel starts at the channel that has least in common with the sample before it. */
static size_t origin_by_channels(sample_list samples)
{
    size_t channels = samples.channels, pixels = samples.count / channels, first = 0;
    uint32_t costs[MAX_PLANES] = {0};
    for (size_t i = 0; pixels > 2 && i < PICTURE_PROBES; i++)
        for (size_t channel = 0; channel < channels; channel++) {
            const uint16_t *x = samples.values + (2 + probe_at(i, pixels - 2)) * channels + channel;
            const uint16_t *west = x - channels;
            costs[channel] += error_cost((x[0] - west[0]) - (x[-1] - west[-1]));
        }
    for (size_t channel = 1; channel < channels; channel++)
        first = costs[channel] > costs[first] ? channel : first;
    return (channels - first) % channels;
}

bool find_layout(picture *self, const uint8_t *src, size_t size)
{
    sample_format format = self->format;
    size_t count = picture_samples(format, size), channels = format.channels;
    int32_t *blurred = malloc(count * (sizeof(int32_t) + sizeof(uint16_t) + 1));
    if (!blurred)
        return false;
    uint16_t *values = (uint16_t *)(blurred + count);
    uint32_t flip = format.is_signed ? top_bit(format) : 0;
    for (size_t i = 0; i < count; i++) {
        const uint8_t *from = src + format.lead + i * format.width;
        values[i] = (uint16_t)((format.width == 1 ? *from : load_sample(from, 2, format.big_endian)) ^ flip);
    }
    for (size_t channel = 0; channel < channels; channel++) {
        int32_t sum = 0;
        for (size_t i = channel; i < count; i += channels)
            blurred[i] = sum += values[i] - (i >= BLUR * channels ? values[i - BLUR * channels] : 0);
    }
    sample_list samples = {values, blurred, count, channels};
    self->row = find_row(samples, (uint8_t *)(values + count));
    self->origin = self->row % channels ? origin_by_padding(samples, self->row) : origin_by_channels(samples);
    free(blurred);
    return true;
}
