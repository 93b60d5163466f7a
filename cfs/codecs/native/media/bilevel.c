/* `bilevel`: a picture of one bit a pixel, each range-coded by a template of the pixels around it, as in
 * JBIG.
 *
 * A large template is sharper than a small one, but a block is too short to learn all its contexts. So each
 * starts from the odds of its inner part. Like the planes of neighbours.h, the rows have no ends. */
#include "adaptive.h"
#include "frame.h"
#include "numbers.h"
#include "rows.h"

enum {
    /* The pixels of the template two rows up, one row up, and to the west. Those above are centred. */
    HIGHER = 5,
    ABOVE = 7,
    WEST = 4,
    INNER_BITS = 10, /* 3, 5 and 2 of them: JBIG's own template */
    INHERITED = 3,   /* how many sightings a context's first odds count for */
    SLOWEST = 7,
    SLOWEST_BLANK = 8,
    MARGIN = 2, /* bytes of zeros before the picture, beyond two rows */
};

typedef struct {
    adaptive_bit full[1 << (HIGHER + ABOVE + WEST)], inner[1 << INNER_BITS];
    adaptive_bit
        stays_blank[2][2]; /* by the colour, and by whether the rows above stay blank for one more byte */
} model;

static uint8_t reversed(uint8_t byte)
{
    byte = (uint8_t)(byte << 4 | byte >> 4);
    byte = (uint8_t)((byte & 0x33) << 2 | (byte >> 2 & 0x33));
    return (uint8_t)((byte & 0x55) << 1 | (byte >> 1 & 0x55));
}

/* The 24 pixels of a byte and of those on each side of it, the westmost highest. */
ALWAYS_INLINE uint32_t pixels_around(const uint8_t *byte)
{
    return (uint32_t)(byte[-1] << 16 | byte[0] << 8 | byte[1]);
}

/* `count` pixels of those 24, centred on pixel `x` of the middle byte. */
ALWAYS_INLINE uint32_t centred(uint32_t pixels, unsigned x, unsigned count)
{
    return (uint32_t)low_bits(pixels >> (15 - x - count / 2), count);
}

ALWAYS_INLINE uint8_t code_byte(model *m, model_coder *coder, bool decoding, const uint8_t *here, size_t row)
{
    uint32_t higher = pixels_around(here - 2 * row), above = pixels_around(here - row), west = here[-1];

    /* Most of a page is blank. Where all that a byte's templates see is, one bit says that the byte is too.
     */
    uint32_t colour = west & 1, blank = -colour, unlike = (higher ^ blank) | (above ^ blank);
    if (!centred(unlike, 0, ABOVE) && !centred(unlike, 7, ABOVE) && !low_bits(west ^ blank, WEST)) {
        adaptive_bit *odds = &m->stays_blank[colour][!(uint8_t)unlike];
        if (code_adaptive(coder, decoding, odds, *here == (uint8_t)blank, SLOWEST_BLANK))
            return (uint8_t)blank;
    }

    for (unsigned x = 0; x < 8; x++) {
        uint32_t context = (centred(higher, x, HIGHER) << ABOVE | centred(above, x, ABOVE)) << WEST;
        adaptive_bit *odds = &m->full[context | low_bits(west, WEST)];
        adaptive_bit *inner =
            &m->inner[(centred(higher, x, 3) << 5 | centred(above, x, 5)) << 2 | (west & 3)];
        if (!odds->seen)
            *odds = (adaptive_bit){.lean = (int16_t)(inner->lean - inner->lean / 32), .seen = INHERITED};
        int bit = code_adaptive(coder, decoding, odds, *here >> (7 - x) & 1, SLOWEST);
        learn_bit(inner, bit, SLOWEST);
        west = west << 1 | (uint32_t)bit;
    }
    return (uint8_t)west;
}

/* A model, followed by the picture behind its margin. */
typedef struct {
    model model;
    uint8_t bytes[];
} canvas;

static canvas *canvas_for(size_t size, size_t row, uint8_t **picture)
{
    canvas *made = calloc(1, sizeof *made + MARGIN + 2 * row + size);
    *picture = made ? made->bytes + MARGIN + 2 * row : NULL;
    return made;
}

/* Returns a row's length in bytes, at least 2: the distance at which the fewest pixels differ. */
static size_t find_row(const uint8_t *src, size_t size)
{
    size_t guesses[MAX_ROW_GUESSES + MIN_ROW], count = guess_rows(src, size, false, guesses), best = 2;
    uint64_t least = UINT64_MAX;
    for (size_t row = 2; row < MIN_ROW; row++)
        guesses[count++] = row;
    for (size_t i = 0; i < count; i++) {
        uint64_t unlike = 0, compared = 0;
        for (size_t at = guesses[i]; at + 8 <= size; at += 8, compared++)
            unlike += (uint64_t)__builtin_popcountll(load_le64(src + at) ^ load_le64(src + at - guesses[i]));
        if (compared && unlike * size / compared < least)
            least = unlike * size / compared, best = guesses[i];
    }
    return best;
}

/* Whether a byte's first pixel is its lowest bit: then that bit is the more like the last byte's highest. */
static bool starts_low(const uint8_t *src, size_t size)
{
    ptrdiff_t lead = 0;
    for (size_t at = 1; at < size; at++)
        lead += ((src[at - 1] ^ src[at] >> 7) & 1) - ((src[at - 1] >> 7 ^ src[at]) & 1);
    return lead > 0;
}

static ptrdiff_t encode(const uint8_t *src, size_t size, bit_writer *out)
{
    size_t row = find_row(src, size);
    bool is_reversed = starts_low(src, size);
    model_coder coder;
    uint8_t *picture;
    bits_put(out, is_reversed, 1);
    put_gamma(out, (uint32_t)row - 1);
    if (!start_encoding(&coder, out))
        return CFS_NO_ROOM;
    canvas *work = canvas_for(size, row, &picture);
    if (!work)
        return CFS_NO_MEMORY;
    for (size_t at = 0; at < size && !coder_spent(&coder, false); at++) {
        picture[at] = is_reversed ? reversed(src[at]) : src[at];
        code_byte(&work->model, &coder, false, picture + at, row);
    }
    free(work);
    return finish_encoding(&coder, out);
}

static int decode(bit_reader *in, uint8_t *dst, size_t size)
{
    bool is_reversed = bits_get(in, 1);
    uint64_t row = (uint64_t)get_gamma(in) + 1;
    model_coder coder;
    uint8_t *picture;
    if (row > size + 1 || bits_overran(in))
        return CFS_MALFORMED;
    canvas *work = canvas_for(size, row, &picture);
    if (!work)
        return CFS_NO_MEMORY;
    start_decoding(&coder, in);
    for (size_t at = 0; at < size && !coder_spent(&coder, true); at++) {
        picture[at] = code_byte(&work->model, &coder, true, picture + at, row);
        dst[at] = is_reversed ? reversed(picture[at]) : picture[at];
    }
    free(work);
    return rc_decoder_finish(&coder.decoder);
}

MEDIA_KERNEL(cfs_bilevel, encode, decode, .name = "bilevel", .id = 9,
             .summary = "one-bit pixels range-coded by a template of their neighbours, for cold scans");
