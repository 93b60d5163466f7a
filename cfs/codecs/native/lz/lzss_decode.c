/* The decoder of `lzss` and `lzss-max`. */
#include "lzss.h"

typedef struct {
    const uint8_t *bytes; /* the next byte of the forward stream */
    const uint8_t *words; /* just past the next word */
    uint8_t *to;
    unsigned run_bits;
} cursor;

CFS_INLINE size_t load_wide(const uint8_t *from)
{
    return load_le16(from) | (size_t)from[2] << 16;
}

CFS_INLINE bool add_wide(cursor *at, size_t *value)
{
    if (at->words - at->bytes < LZSS_WIDE_BYTES)
        return false;
    *value += load_wide(at->bytes);
    at->bytes += LZSS_WIDE_BYTES;
    return true;
}

CFS_INLINE bool add_extension(cursor *at, size_t *value, size_t full)
{
    if (*value != full)
        return true;
    if (at->bytes == at->words)
        return false;
    size_t extension = *at->bytes++;
    *value += extension;
    return extension != LZSS_EXTENSION_FULL || add_wide(at, value);
}

/* Decode one sequence of any shape into the block [start, end), checking everything. */
CFS_INLINE bool decode_any(cursor *at, const uint8_t *payload_end, uint8_t *start, uint8_t *end,
                           lz_dictionary dictionary)
{
    if (at->words - at->bytes < LZSS_WORD_BYTES)
        return false;
    at->words -= LZSS_WORD_BYTES;
    size_t run_full = lzss_run_full(at->run_bits), word = load_wide(at->words), run = word & run_full;
    if (!add_extension(at, &run, run_full))
        return false;
    size_t room = min_size((size_t)(at->words - at->bytes), (size_t)(end - at->to));
    if (run > room)
        return false;
    if (run <= COPY_STEP && payload_end - at->bytes >= COPY_STEP && end - at->to >= COPY_STEP)
        memcpy(at->to, at->bytes, COPY_STEP);
    else
        copy_exact(at->to, at->bytes, run);
    at->bytes += run;
    at->to += run;
    word >>= at->run_bits;
    if (at->to == end)
        return word == 0;

    size_t length = word & LZSS_LENGTH_FULL, distance = word >> LZSS_LENGTH_BITS;
    if (!add_extension(at, &length, LZSS_LENGTH_FULL) || (!distance && !add_wide(at, &distance)))
        return false;
    length += LZSS_MIN_MATCH;
    bool has_slack = length + COPY_SLACK <= (size_t)(end - at->to);
    if (has_slack ? !copy_match_wide(start, at->to, distance, length, dictionary)
                  : !copy_match(start, at->to, end, distance, length, dictionary))
        return false;
    at->to += length;
    return true;
}

enum {
    SHORT_MATCH = LZSS_MIN_MATCH + LZSS_LENGTH_FULL - 1, /* the longest with no extension */
    LONG_STEP = 2 * COPY_SLACK,                          /* few matches need a second such step */
    /* What `decode_usual` may touch for a sequence, besides a long run or a long match itself. */
    INPUT_MARGIN = 1 + COPY_SLACK,
    OUTPUT_MARGIN = COPY_STEP + LZSS_MIN_MATCH + LONG_STEP,
};

/* Copy a match of any length and a distance of at least COPY_STEP, and up to LONG_STEP bytes more. */
CFS_INLINE void copy_long(uint8_t *to, const uint8_t *from, size_t length)
{
    size_t done = 0;
    do {
        copy_two_steps(to + done, from + done);
        copy_two_steps(to + done + COPY_SLACK, from + done + COPY_SLACK);
    } while ((done += LONG_STEP) < length);
}

/* Whether a match of LZSS_MIN_MATCH + `excess` bytes has its whole length read, and room at `to`. */
CFS_INLINE bool fits_usual(size_t excess, const uint8_t *to, const uint8_t *last)
{
    return excess != LZSS_LENGTH_FULL + LZSS_EXTENSION_FULL && last - to >= (ptrdiff_t)excess;
}

/* Decode sequences until one is unusual or near the end of a buffer; `at` is left before it. The
 * payload has INPUT_MARGIN bytes past `at->words`. If it is malformed the two streams may cross,
 * which `decode_any` then notices. Copies have fixed sizes wherever that saves a branch. */
CFS_INLINE void decode_usual(cursor *at, uint8_t *start, uint8_t *end, lz_dictionary dictionary)
{
    if (end - at->to < OUTPUT_MARGIN || at->words - at->bytes <= LZSS_WORD_BYTES)
        return;
    const uint8_t *bytes = at->bytes, *word_at = at->words - LZSS_WORD_BYTES, *last = end - OUTPUT_MARGIN;
    uint8_t *to = at->to;
    size_t run_bits = at->run_bits, run_full = lzss_run_full(at->run_bits);
    do {
        size_t word = load_le32(word_at), run = word & run_full;
        size_t excess = word >> run_bits & LZSS_LENGTH_FULL;
        size_t distance = low_bits(word, 8 * LZSS_WORD_BYTES) >> (run_bits + LZSS_LENGTH_BITS);

        size_t extended = (run + 1) >> run_bits;
        const uint8_t *next = bytes + extended;
        run += *bytes & -extended;
        memcpy(to, next, COPY_STEP);
        if (CFS_UNLIKELY(run > COPY_STEP)) {
            if (run == run_full + LZSS_EXTENSION_FULL || word_at - bytes < (ptrdiff_t)run ||
                last - to < (ptrdiff_t)run)
                break;
            copy_wide(to + COPY_STEP, next + COPY_STEP, run - COPY_STEP);
        }
        next += run;

        uint8_t *match = to + run;
        int64_t address = (int64_t)(uintptr_t)match - (int64_t)distance; /* cannot wrap, as a pointer might */
        const uint8_t *from = (const uint8_t *)(uintptr_t)address;
        if (dictionary.size) { /* far distances are common here, so they take no branch */
            size_t longer = (excess + 1) >> LZSS_LENGTH_BITS, far = -(size_t)(distance == 0);
            excess += *next & -longer;
            next += longer;
            distance |= load_wide(next) & far;
            next += far & LZSS_WIDE_BYTES;
            if (!fits_usual(excess, match, last) ||
                !copy_match_wide(start, match, distance, excess + LZSS_MIN_MATCH, dictionary))
                break;
        } else if (CFS_UNLIKELY(address < (int64_t)(uintptr_t)start)) {
            break;
        } else if (CFS_LIKELY(excess != LZSS_LENGTH_FULL && distance >= COPY_STEP)) {
            memcpy(match, from, COPY_STEP);
            memcpy(match + COPY_STEP, from + COPY_STEP, SHORT_MATCH - COPY_STEP);
        } else {
            if (excess == LZSS_LENGTH_FULL)
                excess += *next++;
            if (!fits_usual(excess, match, last) || !distance)
                break;
            if (CFS_LIKELY(distance >= COPY_STEP))
                copy_long(match, from, excess + LZSS_MIN_MATCH);
            else
                repeat_wide(match, distance, excess + LZSS_MIN_MATCH);
        }
        to = match + excess + LZSS_MIN_MATCH;
        bytes = next;
        word_at -= LZSS_WORD_BYTES;
    } while (CFS_LIKELY(bytes < word_at && to <= last));
    *at = (cursor){bytes, word_at + LZSS_WORD_BYTES, to, at->run_bits};
}

CFS_INLINE int decode_block(const uint8_t *src, size_t length, uint8_t *dst, size_t size,
                            lz_dictionary dictionary)
{
    cursor at = {src, src + length, dst, lzss_run_bits(size, dictionary.size)};
    uint8_t *end = dst + size;
    while (at.to < end) {
        if (src + length - at.words >= INPUT_MARGIN)
            decode_usual(&at, dst, end, dictionary);
        if (!decode_any(&at, src + length, dst, end, dictionary))
            return CFS_MALFORMED;
    }
    return at.bytes == at.words ? 0 : CFS_MALFORMED;
}

/* A function apart, so that the dictionary takes none of its registers. */
__attribute__((noinline, aligned(64))) static int decode_unprimed(const uint8_t *src, size_t length,
                                                                  uint8_t *dst, size_t size)
{
    if (size <= LZSS_SMALL) /* the same call, but each is compiled for its own run bits */
        return decode_block(src, length, dst, size, (lz_dictionary){0});
    return decode_block(src, length, dst, size, (lz_dictionary){0});
}

int lzss_decode(const uint8_t *src, size_t length, uint8_t *dst, size_t size, lz_dictionary dictionary)
{
    return dictionary.size ? decode_block(src, length, dst, size, dictionary)
                           : decode_unprimed(src, length, dst, size);
}
