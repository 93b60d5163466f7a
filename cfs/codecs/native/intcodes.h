/* Codes for integers: phased binary, and the Golomb family with Elias's gamma as one member.
 * Whatever the bits, a reader returns a value within the code's range. */
#ifndef CFS_INTCODES_H
#define CFS_INTCODES_H

#include "bitio.h"

/* The bits that plain binary needs to tell `count` values apart; count >= 1. */
static inline unsigned ceil_log2(uint32_t count)
{
    return count > 1 ? floor_log2(count - 1) + 1 : 0;
}

/* Write value < count in floor(log2 count) bits if it is among the smallest, else in one more. */
static inline void put_phased(bit_writer *out, uint32_t value, uint32_t count)
{
    unsigned bits = floor_log2(count);
    uint32_t shorter = (2u << bits) - count;
    if (value < shorter) {
        bits_put(out, value, bits);
    } else {
        bits_put(out, (value + shorter) >> 1, bits);
        bits_put(out, (value + shorter) & 1, 1);
    }
}

static inline uint32_t get_phased(bit_reader *in, uint32_t count)
{
    unsigned bits = floor_log2(count);
    uint32_t shorter = (2u << bits) - count, value = bits_get(in, bits);
    return value < shorter ? value : 2 * value + bits_get(in, 1) - shorter;
}

/* Values fall into buckets: the first holds `width` >= 1, and each is 2^growth times the last.
 * Growth 0 is Golomb's code, 1 is Teuhola's extension of it, and any with a width that is a power of
 * two is a start-step-stop code of Fiala and Greene. */
typedef struct {
    uint32_t width;
    unsigned growth;
} golomb_code;

/* Write value < count as its bucket in unary, then its place there in phased binary. The last
 * bucket is cut off at `count`, and needs no zero to end its unary part. */
static inline void put_golomb(bit_writer *out, uint32_t value, uint32_t count, golomb_code code)
{
    uint64_t width = code.width;
    for (; width < count && value >= width; width <<= code.growth) {
        bits_put(out, 1, 1);
        value -= (uint32_t)width;
        count -= (uint32_t)width;
    }
    if (width < count) {
        bits_put(out, 0, 1);
        count = (uint32_t)width;
    }
    put_phased(out, value, count);
}

static inline uint32_t get_golomb(bit_reader *in, uint32_t count, golomb_code code)
{
    uint32_t passed = 0;
    uint64_t width = code.width;
    for (; width < count && bits_get(in, 1); width <<= code.growth) {
        passed += (uint32_t)width;
        count -= (uint32_t)width;
    }
    return passed + get_phased(in, width < count ? (uint32_t)width : count);
}

/* Write value >= 1 in Elias's gamma code: 2 floor(log2 value) + 1 bits. */
static inline void put_gamma(bit_writer *out, uint32_t value)
{
    put_golomb(out, value - 1, UINT32_MAX, (golomb_code){.width = 1, .growth = 1});
}

static inline uint32_t get_gamma(bit_reader *in)
{
    return get_golomb(in, UINT32_MAX, (golomb_code){.width = 1, .growth = 1}) + 1;
}

#endif
