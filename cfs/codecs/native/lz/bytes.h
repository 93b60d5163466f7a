/* Comparing and copying bytes a word at a time: the inner loops of every LZ codec here. */
#ifndef CFS_LZ_BYTES_H
#define CFS_LZ_BYTES_H

#include "bitio.h"

#ifdef __SSE2__
#include <emmintrin.h>
#endif

#define COPY_STEP 16  /* one vector register on every 64-bit processor */
#define COPY_SLACK 32 /* how far past its end a wide copy may read and write */

#define GOLDEN_MULTIPLIER UINT64_C(0x9E3779B97F4A7C15) /* 2^64 over the golden ratio, for hashing */

/* The bytes that logically precede a block. `size` is 0 where there are none. */
typedef struct {
    const uint8_t *bytes;
    size_t size;
} lz_dictionary;

CFS_INLINE size_t min_size(size_t a, size_t b)
{
    return a < b ? a : b;
}

/* How many bytes `a` and `b` share at their start, reading at most `limit` of each. */
CFS_INLINE size_t common_length(const uint8_t *a, const uint8_t *b, size_t limit)
{
    size_t length = 0;
    for (; length + 8 <= limit; length += 8) {
        uint64_t difference = load_le64(a + length) ^ load_le64(b + length);
        if (difference)
            return length + (unsigned)__builtin_ctzll(difference) / 8;
    }
    while (length < limit && a[length] == b[length])
        length++;
    return length;
}

/* As `common_length`, but quicker where matches tend to be long. */
CFS_INLINE size_t common_length_wide(const uint8_t *a, const uint8_t *b, size_t limit)
{
    size_t length = 0;
#ifdef __SSE2__
    for (; CFS_LIKELY(length + 32 <= limit); length += 32) {
        const __m128i *x = (const __m128i *)(a + length), *y = (const __m128i *)(b + length);
        unsigned low = _mm_movemask_epi8(_mm_cmpeq_epi8(_mm_loadu_si128(x), _mm_loadu_si128(y)));
        unsigned high = _mm_movemask_epi8(_mm_cmpeq_epi8(_mm_loadu_si128(x + 1), _mm_loadu_si128(y + 1)));
        unsigned unequal = ~(low | high << 16);
        if (CFS_LIKELY(unequal))
            return length + (unsigned)__builtin_ctz(unequal);
    }
#endif
    return length + common_length(a + length, b + length, limit - length);
}

/* A `bits`-bit hash of the lowest `count` bytes of `word`. */
CFS_INLINE size_t hash_bytes(uint64_t word, unsigned count, unsigned bits)
{
    return (size_t)(word * (GOLDEN_MULTIPLIER << (64 - 8 * count)) >> (64 - bits));
}

/* Copy COPY_SLACK bytes; `from` may trail `to` by as little as COPY_STEP. */
CFS_INLINE void copy_two_steps(uint8_t *to, const uint8_t *from)
{
    memcpy(to, from, COPY_STEP);
    memcpy(to + COPY_STEP, from + COPY_STEP, COPY_STEP);
}

/* Copy `length` bytes and up to COPY_SLACK more; `from` may trail `to` by as little as COPY_STEP. */
CFS_INLINE void copy_wide(uint8_t *to, const uint8_t *from, size_t length)
{
    copy_two_steps(to, from);
    for (size_t done = COPY_SLACK; done < length; done += COPY_SLACK)
        copy_two_steps(to + done, from + done);
}

/* Copy just `length` bytes; `from` may trail `to` by as little as COPY_STEP. The C library's memcpy
 * measured five times slower on an AMD EPYC for a long run of literals. */
CFS_INLINE void copy_exact(uint8_t *to, const uint8_t *from, size_t length)
{
    if (length < COPY_STEP) {
        memcpy(to, from, length);
        return;
    }
    for (size_t done = 0; done + COPY_STEP < length; done += COPY_STEP)
        memcpy(to + done, from + done, COPY_STEP);
    memcpy(to + length - COPY_STEP, from + length - COPY_STEP, COPY_STEP);
}

/* Repeat the `period` bytes before `to`, 1 <= period < COPY_STEP, for `length` bytes and up to
 * COPY_SLACK more. The pattern stays in registers: loading what was just stored would stall. */
CFS_INLINE void repeat_wide(uint8_t *to, size_t period, size_t length)
{
    static const uint8_t whole_periods[COPY_STEP] = {0,  16, 16, 15, 16, 15, 12, 14,
                                                     16, 9,  10, 11, 12, 13, 14, 15};
    /* Multiplying by these lays copies of a short period side by side in a word. */
    static const uint64_t spread[8] = {
        0,           0x0101010101010101, 0x0001000100010001, 0x0001000001000001,
        0x100000001, 0x10000000001,      0x1000000000001,    0x100000000000001};
    static const uint8_t phase_at_8[8] = {0, 0, 0, 2, 0, 3, 2, 1};
    uint64_t first = load_le64(to - period), second;
    if (period < 8) {
        first = low_bits(first, 8 * period) * spread[period];
        second = first >> 8 * phase_at_8[period] | first << 8 * (period - phase_at_8[period]);
    } else {
        unsigned rest = 8 * (period - 8);
        second = low_bits(load_le64(to - period + 8), rest) | first << rest;
    }
    size_t stride = whole_periods[period];
    for (size_t done = 0; done < length; done += stride) {
        store_le64(to + done, first);
        store_le64(to + done + 8, second);
    }
}

/* Append a match to the block [start, end) at `to`, touching nothing outside the block and the
 * dictionary. Returns false if the match does not lie within them. */
CFS_INLINE bool copy_match(uint8_t *start, uint8_t *to, uint8_t *end, size_t distance, size_t length,
                           lz_dictionary dictionary)
{
    size_t produced = (size_t)(to - start), room = (size_t)(end - to);
    if (CFS_UNLIKELY(length > room || distance == 0))
        return false;
    if (CFS_UNLIKELY(distance > produced)) {
        size_t back = distance - produced;
        if (back > dictionary.size || length > back)
            return false;
        memcpy(to, dictionary.bytes + dictionary.size - back, length);
        return true;
    }
    if (distance >= COPY_STEP) {
        copy_exact(to, to - distance, length);
        return true;
    }
    size_t wide = room > COPY_SLACK ? min_size(length, room - COPY_SLACK) : 0;
    if (wide)
        repeat_wide(to, distance, wide);
    for (const uint8_t *from = to - distance; wide < length; wide++)
        to[wide] = from[wide];
    return true;
}

/* As `copy_match`, where the caller knows that the block has room for `length` + COPY_SLACK bytes.
 * Whether a match is in the dictionary cannot be predicted, so that takes no branch. */
CFS_INLINE bool copy_match_wide(uint8_t *start, uint8_t *to, size_t distance, size_t length,
                                lz_dictionary dictionary)
{
    size_t produced = (size_t)(to - start), outside = dictionary.size ? -(size_t)(distance > produced) : 0;
    size_t back = distance - (produced & outside);
    size_t least = COPY_STEP + ((length + COPY_STEP) & outside);
    size_t most = produced + ((dictionary.size - produced) & outside);
    if (CFS_UNLIKELY(back < least || back > most))
        return copy_match(start, to, to + length + COPY_SLACK, distance, length, dictionary);
    uintptr_t edge =
        (uintptr_t)to + (((uintptr_t)dictionary.bytes + dictionary.size - (uintptr_t)to) & outside);
    copy_wide(to, (const uint8_t *)(edge - back), length);
    return true;
}

#endif
