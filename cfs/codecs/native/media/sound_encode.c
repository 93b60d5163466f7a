/* The encoder of `sound`: it chooses the sample format, the frames' lengths, the pairings and the filters. */
#include "sound_encode.h"

#include "recognise.h"
#include "rice.h"
#include "sound_format.h"

enum {
    MOST_HALVINGS = (1 << HALVINGS_BITS) - 1,
    FRAME_CHOICES = 2 << MOST_HALVINGS, /* a binary tree from 1: the halves of frame n are 2n and 2n + 1 */
    TRIALS = 3,
    TRIAL_BYTES = 4032, /* whole samples of each channel in nearly every format */
};

typedef struct {
    pairing pairing;
    lpc_filter filters[2];
} group_plan;

typedef struct {
    bool is_halved;
    group_plan groups[MAX_CHANNELS / 2];
} frame_plan;

typedef struct {
    const uint8_t *src;
    sample_format format;
    size_t length; /* samples of each channel */
    signal_buffer signals[SIGNAL_KINDS];
    int32_t errors[LONGEST_FRAME];
    frame_plan plans[FRAME_CHOICES];
} encoder;

/* Load a group's signals, less the low bits that are 0 throughout the frame. Returns how many those are. */
static unsigned load_group(encoder *self, unsigned first, size_t start, size_t end)
{
    unsigned channels = group_size(self->format, first);
    uint32_t used = 0;
    for (unsigned i = 0; i < channels; i++) {
        load_channel(self->src, self->format, first + i, start, end, &self->signals[i]);
        for (size_t at = 0; at < end - start; at++)
            used |= (uint32_t)frame_of(&self->signals[i])[at];
    }
    unsigned shift = used ? (unsigned)__builtin_ctz(used) : 0;
    derive_signals(self->signals, channels, shift, end - start);
    return shift;
}

static size_t bits_with(encoder *self, const lpc_filter *filter, signal_kind kind, size_t count)
{
    lpc_errors(filter, frame_of(&self->signals[kind]), count, self->errors);
    size_t bits = ORDER_BITS + rice_bits(self->errors, count);
    return filter->order ? bits + PRECISION_BITS + rice_bits(filter->weights, filter->order) : bits;
}

/* Plain differences beat a fitted filter on steps and on made-up waves, whose errors are mostly exactly 0. */
static size_t settle_filter(encoder *self, lpc_filter *filter, signal_kind kind, size_t count)
{
    static const lpc_filter differences[] = {{.order = 1, .weights = {1}}, {.order = 2, .weights = {2, -1}}};
    size_t least = bits_with(self, filter, kind, count);
    for (size_t i = 0; i < sizeof differences / sizeof *differences; i++) {
        size_t bits = bits_with(self, &differences[i], kind, count);
        if (bits < least)
            least = bits, *filter = differences[i];
    }
    return least;
}

/* Returns about how many bits the group will take. */
static size_t plan_group(encoder *self, unsigned first, size_t start, size_t end, group_plan *plan)
{
    unsigned channels = group_size(self->format, first);
    lpc_filter filters[SIGNAL_KINDS];
    double bits[SIGNAL_KINDS];
    load_group(self, first, start, end);
    for (int kind = 0; kind < (channels == 2 ? SIGNAL_KINDS : 1); kind++)
        bits[kind] = lpc_fit(frame_of(&self->signals[kind]), end - start, &filters[kind]);
    plan->pairing = LEFT_RIGHT;
    for (pairing other = LEFT_SIDE; channels == 2 && other < PAIRINGS; other++) {
        const signal_kind *theirs = signals_of[other], *ours = signals_of[plan->pairing];
        if (bits[theirs[0]] + bits[theirs[1]] < bits[ours[0]] + bits[ours[1]])
            plan->pairing = other;
    }
    size_t total = SHIFT_BITS + PAIRING_BITS;
    for (unsigned i = 0; i < channels; i++) {
        signal_kind kind = signals_of[plan->pairing][i];
        plan->filters[i] = filters[kind];
        total += settle_filter(self, &plan->filters[i], kind, end - start);
    }
    return total;
}

static size_t plan_whole_frame(encoder *self, size_t start, size_t end, frame_plan *plan)
{
    size_t bits = HALVINGS_BITS;
    plan->is_halved = false;
    for (unsigned first = 0; first < self->format.channels; first += 2)
        bits += plan_group(self, first, start, end, &plan->groups[first / 2]);
    return bits;
}

static size_t frame_length(unsigned choice)
{
    return LONGEST_FRAME >> floor_log2(choice);
}

static size_t frame_end(const encoder *self, unsigned choice, size_t start)
{
    return min_size(start + frame_length(choice), self->length);
}

static size_t plan_if_any(encoder *self, unsigned choice, size_t start)
{
    if (start >= self->length)
        return 0;
    return plan_whole_frame(self, start, frame_end(self, choice, start), &self->plans[choice]);
}

/* Halve a frame that takes `bits`, and its halves in turn, for as long as that pays or nearly does. */
static size_t try_halving(encoder *self, unsigned choice, size_t start, size_t bits)
{
    if (start >= self->length || 2 * choice >= FRAME_CHOICES)
        return bits;
    size_t middle = start + frame_length(choice) / 2;
    size_t first = plan_if_any(self, 2 * choice, start), second = plan_if_any(self, 2 * choice + 1, middle);
    if (first + second > bits + bits / 256)
        return bits;
    size_t halved =
        try_halving(self, 2 * choice, start, first) + try_halving(self, 2 * choice + 1, middle, second);
    self->plans[choice].is_halved = halved < bits;
    return min_size(halved, bits);
}

static void put_group(encoder *self, bit_writer *out, unsigned first, size_t start, size_t end,
                      const group_plan *plan)
{
    unsigned channels = group_size(self->format, first);
    bits_put(out, load_group(self, first, start, end), SHIFT_BITS);
    if (channels == 2)
        bits_put(out, plan->pairing, PAIRING_BITS);
    for (unsigned i = 0; i < channels; i++) {
        const lpc_filter *filter = &plan->filters[i];
        bits_put(out, filter->order, ORDER_BITS);
        if (filter->order) {
            bits_put(out, filter->precision, PRECISION_BITS);
            rice_put(out, filter->weights, filter->order);
        }
        lpc_errors(filter, frame_of(&self->signals[signals_of[plan->pairing][i]]), end - start, self->errors);
        rice_put(out, self->errors, end - start);
    }
}

static void put_frames(encoder *self, bit_writer *out, unsigned choice, size_t start)
{
    const frame_plan *plan = &self->plans[choice];
    if (start >= self->length)
        return;
    if (plan->is_halved) {
        put_frames(self, out, 2 * choice, start);
        put_frames(self, out, 2 * choice + 1, start + frame_length(choice) / 2);
        return;
    }
    bits_put(out, floor_log2(choice), HALVINGS_BITS);
    for (unsigned first = 0; first < self->format.channels; first += 2)
        put_group(self, out, first, start, frame_end(self, choice, start), &plan->groups[first / 2]);
}

static void use_format(encoder *self, sample_format format, size_t size)
{
    self->format = format;
    self->length = samples_a_channel(format, size);
}

/* The bits a byte that a few stretches of the block take in `format`. */
static double try_format(encoder *self, sample_format format, size_t size)
{
    size_t trials = size < TRIALS * TRIAL_BYTES ? 1 : TRIALS, length = min_size(TRIAL_BYTES, size);
    size_t each = format.width * format.channels, bits = 0, bytes = 1;
    use_format(self, format, size);
    for (size_t i = 0; i < trials; i++) {
        size_t start = busy_window(self->src, size * i / trials, size * (i + 1) / trials, length) / each;
        size_t end = min_size(start + length / each, self->length);
        if (start < end) {
            bits += plan_whole_frame(self, start, end, self->plans);
            bytes += (end - start) * each;
        }
    }
    return (double)bits / (double)bytes;
}

static sample_format choose_format(encoder *self, size_t size)
{
    sample_format guesses[MAX_GUESSES + 2];
    size_t count = guess_sample_formats(self->src, size, MAX_WIDTH, MAX_CHANNELS, guesses);
    /* A high note is most like itself some samples on, which looks like more channels than it has. */
    for (unsigned channels = 1; channels <= 2 && guesses[0].channels > 2; channels++) {
        guesses[count] = guesses[0];
        guesses[count++].channels = channels;
    }
    sample_format best = guesses[0];
    double least = 0;
    for (size_t i = 0; i < count; i++)
        /* The block may start between the two channels of a pair. */
        for (unsigned skipped = 0; skipped < group_size(guesses[i], 0); skipped++) {
            sample_format format = guesses[i];
            format.lead += skipped * format.width;
            double bits = try_format(self, format, size);
            if (i + skipped == 0 || bits < least)
                least = bits, best = format;
        }
    return best;
}

ptrdiff_t sound_encode(const uint8_t *src, size_t size, bit_writer *out)
{
    encoder *self = malloc(sizeof *self);
    if (!self)
        return CFS_NO_MEMORY;
    self->src = src;
    sample_format format = choose_format(self, size);
    use_format(self, format, size);
    size_t tail = format.lead + self->length * format.width * format.channels;
    put_sample_format(out, format);
    put_bytes(out, src, format.lead);
    put_bytes(out, src + tail, size - tail);
    for (size_t start = 0; start < self->length && !bits_overflowed(out); start += LONGEST_FRAME) {
        try_halving(self, 1, start, plan_if_any(self, 1, start));
        put_frames(self, out, 1, start);
    }
    free(self);
    return bits_finish(out);
}
