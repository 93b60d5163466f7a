/* The decoder of `lzh` sections: first all the literals, then the sequences that place them. */
#include <stdlib.h>

#include "lzh.h"

typedef struct {
    uint8_t *start, *to, *end;
    uint8_t *literals; /* room for a section's, and COPY_SLACK more */
    lz_dictionary dictionary;
    lzh_recent recent;
    lzh_codes codes;
    const huffman_table *tables[LZH_CODES]; /* the dictionary's or `built`; NULL until needed */
    huffman_table built[LZH_CODES];
} decoder;

static bool get_codes(decoder *self, bit_reader *in)
{
    for (size_t code = 0; code < LZH_CODES; code++) {
        int change = lzh_get_change(in, code, &self->codes);
        if (change == CFS_MALFORMED)
            return false;
        if (change == LZH_KEEP && self->tables[code])
            continue;
        huffman_build(&self->built[code], self->codes.lengths[code], lzh_symbols(code));
        self->tables[code] = &self->built[code];
    }
    return true;
}

enum { PER_WINDOW = BITS_IN_WINDOW / HUFFMAN_MAX_BITS };

CFS_INLINE void get_window_of_literals(const huffman_table *table, bit_reader *in, uint8_t *to)
{
    uint64_t window = bits_window(in);
    for (size_t i = 0; i < PER_WINDOW; i++) {
        unsigned bits;
        to[i] = (uint8_t)huffman_peek(table, window, &bits);
        window >>= bits;
        bits_skip(in, bits);
    }
}

CFS_INLINE void get_stream(const huffman_table *table, bit_reader *in, uint8_t *to, const uint8_t *end)
{
    for (; end - to >= PER_WINDOW; to += PER_WINDOW)
        get_window_of_literals(table, in, to);
    while (to < end)
        *to++ = (uint8_t)huffman_get(table, in);
}

CFS_INLINE bool get_literals(const huffman_table *table, bit_reader *in, uint8_t *to, size_t count)
{
    if (count < LZH_MIN_INTERLEAVED) {
        get_stream(table, in, to, to + count);
        return true;
    }
    size_t starts[LZH_STREAMS] = {0}, share = count / LZH_STREAMS, done = 0;
    for (size_t i = 1; i < LZH_STREAMS; i++)
        starts[i] = starts[i - 1] + lzh_get_number(in);
    bit_reader streams[LZH_STREAMS];
    for (size_t i = 0; i < LZH_STREAMS; i++) {
        starts[i] += in->position;
        streams[i] = (bit_reader){in->data, in->length, starts[i]};
    }
    for (; done + PER_WINDOW <= share; done += PER_WINDOW)
#pragma GCC unroll 4
        for (size_t i = 0; i < LZH_STREAMS; i++)
            get_window_of_literals(table, &streams[i], to + i * share + done);
    for (size_t i = 0; i < LZH_STREAMS; i++) {
        bool last = i == LZH_STREAMS - 1;
        *in = streams[i];
        get_stream(table, in, to + i * share + done, to + (last ? count : (i + 1) * share));
        if (!last && in->position != starts[i + 1])
            return false;
    }
    return true;
}

/* Take a value of `class` from the low bits of `*window`, which was read from `in`. */
CFS_INLINE size_t take(lzh_class class, uint64_t *window, bit_reader *in)
{
    size_t value = class.base + low_bits(*window, class.extra);
    *window >>= class.extra;
    bits_skip(in, class.extra);
    return value;
}

/* Read the distance of a match at `position`. Which kind it is cannot be predicted, so every kind is
 * worked out and one is picked without a branch. */
CFS_INLINE size_t get_distance(const huffman_table *table, bit_reader *in, lzh_recent *recent, size_t position,
                               bool primed)
{
    uint64_t window = bits_window(in);
    unsigned bits, source = huffman_peek(table, window, &bits);
    uint32_t is_new = -(uint32_t)(source >= LZH_RECENT);
    uint32_t in_dictionary = primed ? -(uint32_t)(source >= LZH_FIRST_IN_DICTIONARY) : 0;
    uint32_t class = (source - LZH_FIRST_IN_BLOCK - (in_dictionary & (LZH_FIRST_IN_DICTIONARY - LZH_FIRST_IN_BLOCK))) & is_new;
    unsigned extra = class / 4 % 32;
    uint32_t fresh = ((4 + class % 4) << extra) - 3 + (uint32_t)low_bits(window >> bits, extra) + (in_dictionary & (uint32_t)position);
    bits_skip(in, bits + extra);

    const uint32_t *old = recent->distances;
    uint32_t past_first = -(uint32_t)(source > 0), past_second = -(uint32_t)(source > 1);
    uint32_t swap_first = (old[0] ^ old[1]) & past_first, swap_second = (old[1] ^ old[2]) & past_second;
    uint32_t distance = ((old[0] ^ swap_first ^ swap_second) & ~is_new) | (fresh & is_new);
    *recent = (lzh_recent){{distance, old[1] ^ swap_first, old[2] ^ swap_second}};
    return distance;
}

/* Decode `count` sequences and place all `literal_count` literals. */
CFS_INLINE bool get_sequences(decoder *self, bit_reader *in, size_t count, size_t literal_count, bool primed)
{
    size_t command_bits = count ? lzh_get_number(in) : 0, commands_end = in->position + command_bits;
    bit_reader commands = *in, sources = {in->data, in->length, commands_end};
    const uint8_t *literals = self->literals, *literals_end = literals + literal_count;
    uint8_t *start = self->start, *to = self->to, *end = self->end;
    lzh_recent recent = self->recent;
    for (; count; count--) {
        uint64_t window = bits_window(&commands);
        unsigned bits, command = huffman_peek(self->tables[LZH_COMMAND_CODE], window, &bits);
        window >>= bits;
        bits_skip(&commands, bits);
        size_t run = take(lzh_run_classes[command / LZH_LENGTH_CLASSES], &window, &commands);
        size_t length = take(lzh_length_classes[command % LZH_LENGTH_CLASSES], &window, &commands);
        size_t position = (size_t)(to - start) + run;
        size_t distance = get_distance(self->tables[lzh_source_code(run)], &sources, &recent, position, primed);

        if (CFS_UNLIKELY(run > (size_t)(literals_end - literals)))
            return false;
        if (CFS_LIKELY(run + length + COPY_SLACK <= (size_t)(end - to))) {
            memcpy(to, literals, COPY_STEP);
            if (CFS_UNLIKELY(run > COPY_STEP))
                copy_wide(to + COPY_STEP, literals + COPY_STEP, run - COPY_STEP);
            if (!copy_match_wide(start, to + run, distance, length, primed ? self->dictionary : (lz_dictionary){0}))
                return false;
        } else {
            if (run > (size_t)(end - to))
                return false;
            memcpy(to, literals, run);
            if (!copy_match(start, to + run, end, distance, length, self->dictionary))
                return false;
        }
        literals += run;
        to += run + length;
    }
    size_t rest = (size_t)(literals_end - literals);
    if (commands.position != commands_end || rest > (size_t)(end - to))
        return false;
    copy_exact(to, literals, rest);
    self->to = to + rest;
    self->recent = recent;
    *in = sources;
    return true;
}

CFS_INLINE bool get_sections(decoder *self, bit_reader *in)
{
    while (self->to < self->end) {
        const uint8_t *section = self->to;
        size_t literals = lzh_get_number(in), sequences = lzh_get_number(in);
        if (literals > min_size((size_t)(self->end - section), LZH_MAX_LITERALS) || !get_codes(self, in))
            return false;
        bit_reader local = *in; /* stores of literals could otherwise alias it */
        if (!get_literals(self->tables[LZH_LITERAL_CODE], &local, self->literals, literals))
            return false;
        bool valid = self->dictionary.size ? get_sequences(self, &local, sequences, literals, true)
                                           : get_sequences(self, &local, sequences, literals, false);
        *in = local;
        if (!valid || bits_overran(in) || (self->to < self->end && self->to - section < LZH_MIN_SECTION))
            return false;
    }
    return true;
}

#ifdef __x86_64__
__attribute__((target("bmi,bmi2"))) static bool get_sections_bmi2(decoder *self, bit_reader *in)
{
    return get_sections(self, in);
}
#endif

static bool get_sections_fastest(decoder *self, bit_reader *in)
{
#ifdef __x86_64__
    if (__builtin_cpu_supports("bmi2"))
        return get_sections_bmi2(self, in);
#endif
    return get_sections(self, in);
}

int lzh_get_sections(bit_reader *in, uint8_t *dst, size_t size, const lzh_primed *primed)
{
    decoder *self = malloc(sizeof *self + min_size(size, LZH_MAX_LITERALS) + COPY_SLACK);
    if (!self)
        return CFS_NO_MEMORY;
    self->start = self->to = dst;
    self->end = dst + size;
    self->literals = (uint8_t *)(self + 1);
    self->dictionary = primed ? primed->primer.dictionary : (lz_dictionary){0};
    self->recent = LZH_FIRST_RECENT;
    if (primed)
        self->codes = primed->codes;
    else
        lzh_flat_codes(&self->codes);
    for (size_t code = 0; code < LZH_CODES; code++)
        self->tables[code] = primed ? &primed->tables[code] : NULL;
    bool valid = get_sections_fastest(self, in);
    free(self);
    return valid ? 0 : CFS_MALFORMED;
}
