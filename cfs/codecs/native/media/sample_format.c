#include "sample_format.h"

#include "recognise.h"

enum {
    WINDOWS = 12,
    JUDGED = 288,                              /* bytes of a window: whole samples of every width */
    HISTORY = 2 * MAX_CHANNELS * 3 * 2,        /* bytes before those, for two differences in any format */
    WINDOW = MAX_WIDTH * 2 + HISTORY + JUDGED, /* with room to move to a sample's start */
    SIGN_PROBES = 2048,
};

void put_sample_format(bit_writer *out, sample_format format)
{
    bits_put(out, format.width - 1, 2);
    bits_put(out, format.channels - 1, 3);
    bits_put(out, format.lead, 5);
    bits_put(out, format.big_endian, 1);
    bits_put(out, format.is_signed, 1);
}

sample_format get_sample_format(bit_reader *in)
{
    sample_format format;
    format.width = bits_get(in, 2) + 1;
    format.channels = bits_get(in, 3) + 1;
    format.lead = bits_get(in, 5);
    format.big_endian = bits_get(in, 1);
    format.is_signed = bits_get(in, 1);
    return format;
}

/* The cost of x[first, end), with each channel predicted in the best of three ways: by its last sample,
 * by its last slope, or by the slope of the channel before. */
static uint32_t window_cost(const uint32_t *x, size_t first, size_t end, size_t channels, unsigned bits)
{
    uint32_t total = 0;
    for (size_t channel = 0; channel < channels; channel++) {
        uint32_t level = 0, slope = 0, across = 0;
        for (size_t i = first + channel; i < end; i += channels) {
            uint32_t step = x[i] - x[i - channels];
            level += error_cost(sign_extend(step, bits));
            slope += error_cost(sign_extend(step - (x[i - channels] - x[i - 2 * channels]), bits));
            across += error_cost(sign_extend(step - (x[i - 1] - x[i - 1 - channels]), bits));
        }
        total += (uint32_t)min_size(level, min_size(slope, across));
    }
    return total;
}

/* Add the window's cost to costs[c - 1], for each number c of channels. */
static void add_costs(const uint8_t *src, size_t start, sample_format format, unsigned most_channels,
                      uint32_t *costs)
{
    uint32_t x[HISTORY + JUDGED], used = top_bit(format);
    size_t width = format.width, count = (HISTORY + JUDGED) / width;
    src += start + (format.lead + width - start % width) % width;
    for (size_t i = 0; i < count; i++)
        used |= x[i] = load_sample(src + i * width, format.width, format.big_endian);
    unsigned unused = (unsigned)__builtin_ctz(used); /* low bits that are always 0 cost nothing */
    for (size_t i = 0; i < count; i++)
        x[i] >>= unused;
    for (unsigned channels = 1; channels <= most_channels; channels++)
        costs[channels - 1] += window_cost(x, HISTORY / width, count, channels, 8 * format.width - unused);
}

/* Read with the wrong sign, samples leap from one end of their range to the other. */
static bool looks_signed(const uint8_t *src, size_t size, sample_format format)
{
    size_t lag = format.width * format.channels,
           step = format.width * (size / format.width / SIGN_PROBES | 1);
    int64_t lead_of_signed = 0;
    for (size_t at = format.lead + lag; at + format.width <= size; at += step) {
        uint32_t a = load_sample(src + at, format.width, format.big_endian);
        uint32_t b = load_sample(src + at - lag, format.width, format.big_endian);
        uint32_t top = top_bit(format);
        lead_of_signed += log_cost((uint32_t)llabs((int64_t)a - b) | 1);
        lead_of_signed -= log_cost((uint32_t)llabs((int64_t)(a ^ top) - (b ^ top)) | 1);
    }
    return lead_of_signed > 0 || (lead_of_signed == 0 && format.width > 1);
}

typedef struct {
    sample_format formats[MAX_GUESSES];
    uint32_t costs[MAX_GUESSES];
    size_t count;
} ranking;

static void rank(ranking *best, sample_format format, uint32_t cost)
{
    size_t place = best->count < MAX_GUESSES ? best->count++ : MAX_GUESSES;
    for (; place && cost < best->costs[place - 1]; place--)
        if (place < MAX_GUESSES)
            best->formats[place] = best->formats[place - 1], best->costs[place] = best->costs[place - 1];
    if (place < MAX_GUESSES)
        best->formats[place] = format, best->costs[place] = cost;
}

size_t guess_sample_formats(const uint8_t *src, size_t size, unsigned most_width, unsigned most_channels,
                            sample_format *guesses)
{
    size_t starts[WINDOWS], windows = min_size(WINDOWS, size / WINDOW);
    for (size_t i = 0; i < windows; i++)
        starts[i] = busy_window(src, size * i / windows, size * (i + 1) / windows, WINDOW);
    guesses[0] = (sample_format){.width = 1, .channels = 1};
    if (!windows)
        return 1;

    ranking best = {0};
    for (unsigned width = 1; width <= most_width; width++)
        for (unsigned variant = 0; variant < (width > 1 ? 2 * width : 1); variant++) {
            sample_format format = {.width = width, .lead = variant / 2, .big_endian = variant % 2};
            uint32_t costs[MAX_CHANNELS] = {0};
            for (size_t i = 0; i < windows; i++)
                add_costs(src, starts[i], format, most_channels, costs);
            /* More channels have more choices, and so would win by chance. */
            for (format.channels = 1; format.channels <= most_channels; format.channels++)
                rank(&best, format, costs[format.channels - 1] / 128 * (128 + format.channels));
        }

    size_t count = 0;
    for (; count < best.count && best.costs[count] <= best.costs[0] + best.costs[0] / 8; count++) {
        guesses[count] = best.formats[count];
        guesses[count].is_signed = looks_signed(src, size, guesses[count]);
    }
    return count;
}
