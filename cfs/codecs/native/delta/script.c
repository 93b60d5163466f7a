/* A script's bytes: its length, and then its numbers in an adaptive binary range coder. */
#include <string.h>

#include "copies.h"
#include "model/coder.h"

#define WIDTH_BITS 5 /* a number's width is coded first, and then its bits below the highest */
#define MOST_WIDTH 25
#define MODELLED_BITS 2 /* of those; the rest are taken to be random */
#define SLOWEST_RATE 24
#define LONGEST_PREFIX 4

typedef struct {
    uint16_t ones, seen; /* the probability of a 1, less a half */
} estimate;

typedef struct {
    estimate widths[1 << WIDTH_BITS], bits[MOST_WIDTH + 1][1 << MODELLED_BITS];
} number_model;

typedef struct {
    model_coder coder;
    bool decoding;
    estimate more, to_end, replaces[2], backwards;
    number_model gaps, jumps, lengths;
} script_coder;

static bool code_even(script_coder *c, bool bit)
{
    return code_bit(&c->coder, c->decoding, bit, RC_PROB_ONE / 2);
}

static bool code_flag(script_coder *c, estimate *e, bool bit)
{
    int p1 = e->ones ^ RC_PROB_ONE / 2;
    bit = code_bit(&c->coder, c->decoding, bit, p1);
    e->seen += e->seen < SLOWEST_RATE;
    p1 += ((bit ? (int)RC_PROB_ONE - 1 : 1) - p1) / (e->seen + 2);
    e->ones = (uint16_t)(p1 ^ RC_PROB_ONE / 2);
    return bit;
}

/* A width that no number has gives one that is too large for any block. */
static size_t code_number(script_coder *c, number_model *model, size_t value)
{
    unsigned width = value ? 64 - (unsigned)__builtin_clzll(value) : 0, node = 1;
    for (int bit = WIDTH_BITS; bit--;)
        node = 2 * node + code_flag(c, &model->widths[node], width >> bit & 1);
    width = node - (1 << WIDTH_BITS);
    if (!width || width > MOST_WIDTH)
        return width ? (size_t)1 << MOST_WIDTH : 0;
    size_t number = 1;
    for (unsigned left = width - 1; left--;) {
        bool bit = value >> left & 1;
        bool modelled = number < 1 << MODELLED_BITS;
        number = 2 * number + (modelled ? code_flag(c, &model->bits[width][number], bit) : code_even(c, bit));
    }
    return number;
}

/* Code where a copy comes from, given the end of the one before and the new bytes between them. */
static size_t code_source(script_coder *c, size_t from, size_t end, size_t gap)
{
    if (code_flag(c, &c->replaces[!gap], from == end + gap))
        return end + gap;
    if (code_flag(c, &c->backwards, from < end))
        return end - 1 - code_number(c, &c->jumps, end - 1 - from); /* may wrap, and is then refused */
    return end + code_number(c, &c->jumps, from - end);
}

/* Code a script, which is changed only when decoding. Returns whether its copies are all in range. */
static bool code_script(script_coder *c, delta_script *script, size_t size, size_t base_size)
{
    unsigned reach = 0;
    for (int bit = REACH_BITS; bit--;)
        reach = 2 * reach + code_even(c, script->reach >> bit & 1);
    script->reach = reach;
    script->stored = code_even(c, script->stored);
    size_t count = 0;
    for (size_t at = 0, end = 0; at < size && code_flag(c, &c->more, count < script->count); count++) {
        delta_copy copy = c->decoding ? (delta_copy){0} : script->copies[count];
        size_t gap = code_number(c, &c->gaps, copy.at - at);
        size_t from = code_source(c, copy.from, end, gap);
        if ((at += gap) >= size)
            return false;
        size_t length = code_flag(c, &c->to_end, at + copy.length == size)
                            ? size - at
                            : code_number(c, &c->lengths, copy.length);
        if (length < SHORTEST_COPY || length > size - at || from > base_size || length > base_size - from)
            return false;
        script->copies[count] = (delta_copy){(uint32_t)at, (uint32_t)from, (uint32_t)length};
        at += length;
        end = from + length;
    }
    script->count = count;
    return reach <= MOST_REACH;
}

ptrdiff_t delta_write_script(const delta_script *script, size_t size, uint8_t *dst, size_t capacity)
{
    script_coder c = {.decoding = false};
    delta_script same = *script;
    rc_encoder_init(&c.coder.encoder, dst, capacity);
    code_script(&c, &same, size, CFS_MAX_BASE);
    ptrdiff_t length = rc_encoder_finish(&c.coder.encoder);
    if (length < 0)
        return length;
    uint8_t prefix[LONGEST_PREFIX];
    size_t used = 0, rest = (size_t)length;
    for (; rest >= 0x80; rest >>= 7)
        prefix[used++] = (uint8_t)(rest | 0x80);
    prefix[used++] = (uint8_t)rest;
    if (used + (size_t)length > capacity)
        return CFS_NO_ROOM;
    memmove(dst + used, dst, (size_t)length);
    memcpy(dst, prefix, used);
    return (ptrdiff_t)used + length;
}

ptrdiff_t delta_read_script(delta_script *script, size_t size, size_t base_size, const uint8_t *src,
                            size_t length)
{
    size_t used = 0, coded = 0;
    do {
        if (used == length || used == LONGEST_PREFIX)
            return CFS_MALFORMED;
        coded |= (size_t)(src[used] & 0x7F) << 7 * used;
    } while (src[used++] & 0x80);
    if (coded > length - used)
        return CFS_MALFORMED;
    script_coder c = {.decoding = true};
    *script = (delta_script){.copies = script->copies};
    rc_decoder_init(&c.coder.decoder, src + used, coded);
    if (!code_script(&c, script, size, base_size) || rc_decoder_finish(&c.coder.decoder))
        return CFS_MALFORMED;
    return (ptrdiff_t)(used + coded);
}
