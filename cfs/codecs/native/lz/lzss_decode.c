/* The decoder of `lzss` and `lzss-max`. */
#include "lzss.h"

typedef struct {
    const uint8_t *bytes; /* the next byte of the forward stream */
    const uint8_t *words; /* just past the next word */
    uint8_t *to;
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
CFS_INLINE bool decode_any(cursor *at, uint8_t *start, uint8_t *end, lz_dictionary dictionary)
{
    if (at->words - at->bytes < LZSS_WORD_BYTES)
        return false;
    at->words -= LZSS_WORD_BYTES;
    size_t word = load_wide(at->words), run = word & LZSS_RUN_FULL;
    if (!add_extension(at, &run, LZSS_RUN_FULL))
        return false;
    size_t room = min_size((size_t)(at->words - at->bytes), (size_t)(end - at->to));
    if (run > room)
        return false;
    copy_exact(at->to, at->bytes, run);
    at->bytes += run;
    at->to += run;
    if (at->to == end)
        return word >> LZSS_RUN_BITS == 0;

    size_t length = word >> LZSS_RUN_BITS & LZSS_LENGTH_FULL, distance = word >> LZSS_DISTANCE_SHIFT;
    if (!add_extension(at, &length, LZSS_LENGTH_FULL) || (!distance && !add_wide(at, &distance)))
        return false;
    length += LZSS_MIN_MATCH;
    if (!copy_match(start, at->to, end, distance, length, dictionary))
        return false;
    at->to += length;
    return true;
}

enum {
    SHORT_MATCH = LZSS_MIN_MATCH + LZSS_LENGTH_FULL - 1, /* the longest with no extension */
    LONG_STEP = 2 * COPY_SLACK,                          /* few matches need a second such step */
    /* What a sequence may touch besides its literals before `decode_usual` looks at the bounds again. */
    INPUT_MARGIN = 2 + COPY_SLACK,
    OUTPUT_MARGIN = COPY_STEP + LONG_STEP,
};

/* Decode sequences until one is unusual or near the end of either buffer; `at` is left before it.
 * On a malformed payload the two streams may cross, which `decode_any` then notices.
 * Mispredicted branches are most of the time, so copies have fixed sizes wherever they can. */
CFS_INLINE void decode_usual(cursor *at, const uint8_t *payload_end, uint8_t *start, uint8_t *end,
                             lz_dictionary dictionary)
{
    const uint8_t *bytes = at->bytes, *words = at->words;
    uint8_t *to = at->to;
    if (end - to < OUTPUT_MARGIN || payload_end - bytes < INPUT_MARGIN)
        return;
    const uint8_t *last = end - OUTPUT_MARGIN, *last_byte = payload_end - INPUT_MARGIN;
    while (CFS_LIKELY(words - bytes >= 4 && bytes <= last_byte && to <= last)) {
        size_t word = load_le32(words - 4) >> 8;
        size_t run = word & LZSS_RUN_FULL, length = word >> LZSS_RUN_BITS & LZSS_LENGTH_FULL;
        size_t distance = word >> LZSS_DISTANCE_SHIFT;

        size_t extended = (run + 1) >> LZSS_RUN_BITS;
        run += *bytes & -extended;
        const uint8_t *next = bytes + extended;
        memcpy(to, next, COPY_STEP);
        if (CFS_UNLIKELY(run > COPY_STEP)) {
            if (run == LZSS_RUN_FULL + LZSS_EXTENSION_FULL || (size_t)(last_byte - bytes) < run ||
                (size_t)(last - to) < run)
                break;
            copy_wide(to + COPY_STEP, next + COPY_STEP, run - COPY_STEP);
        }
        next += run;

        uint8_t *match = to + run;
        if (dictionary.size) { /* far distances are common here, so they take no branch */
            size_t longer = length == LZSS_LENGTH_FULL, far = -(size_t)(distance == 0);
            length += *next & -longer;
            next += longer;
            distance |= load_le32(next) & far & 0xFFFFFF;
            next += far & LZSS_WIDE_BYTES;
            if (length == LZSS_LENGTH_FULL + LZSS_EXTENSION_FULL || last - match < (ptrdiff_t)length)
                break;
            length += LZSS_MIN_MATCH;
            if (!copy_match_wide(start, match, distance, length, dictionary))
                break;
        } else if (CFS_UNLIKELY(distance > (size_t)(match - start))) {
            break;
        } else if (CFS_LIKELY(length != LZSS_LENGTH_FULL && distance >= COPY_STEP)) {
            length += LZSS_MIN_MATCH;
            memcpy(match, match - distance, COPY_STEP);
            memcpy(match + COPY_STEP, match - distance + COPY_STEP, SHORT_MATCH - COPY_STEP);
        } else {
            if (length == LZSS_LENGTH_FULL)
                length += *next++;
            if (length == LZSS_LENGTH_FULL + LZSS_EXTENSION_FULL || last - match < (ptrdiff_t)length)
                break;
            length += LZSS_MIN_MATCH;
            if (CFS_LIKELY(distance >= COPY_STEP))
                for (size_t done = 0; done < length; done += LONG_STEP) {
                    copy_two_steps(match + done, match - distance + done);
                    copy_two_steps(match + done + COPY_SLACK, match - distance + done + COPY_SLACK);
                }
            else if (distance)
                repeat_wide(match, distance, length);
            else
                break;
        }
        to = match + length;
        bytes = next;
        words -= LZSS_WORD_BYTES;
    }
    *at = (cursor){bytes, words, to};
}

int lzss_decode(const uint8_t *src, size_t length, uint8_t *dst, size_t size, lz_dictionary dictionary)
{
    cursor at = {src, src + length, dst};
    uint8_t *end = dst + size;
    while (at.to < end) {
        if (dictionary.size)
            decode_usual(&at, src + length, dst, end, dictionary);
        else
            decode_usual(&at, src + length, dst, end, (lz_dictionary){0});
        if (!decode_any(&at, dst, end, dictionary))
            return CFS_MALFORMED;
    }
    return at.bytes == at.words ? 0 : CFS_MALFORMED;
}
