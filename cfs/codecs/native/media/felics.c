/* `felics`: a pixel is coded by where it lies beside its west and north neighbours, in a prefix code that is
 * chosen by how much they differ. Howard and Vitter's method, as told in Moffat, Bell and Witten, "Lossless
 * Compression for Text and Images".
 *
 * Theirs spends a bit on whether the pixel lies between the two, and picks among Rice codes for the rest.
 * That is up to 47% larger than JPEG-LS on smooth pictures. So here the payload carries a Huffman code for
 * each context, the place is counted from a point that follows the slope, and pixels that are as predicted
 * may form runs. */
#include "frame.h"
#include "lz/huffman.h"
#include "picture_fit.h"

enum {
    /* A number below PLAIN_TOKENS is its own token. Above, each doubling has four, and the low bits follow.
     */
    PLAIN_TOKENS = 16,
    TOKENS = 64,
    MAX_RUN = PIXEL_VALUES - 1,

    /* A context is a level of activity. Runs' lengths, and the errors that end them, have a few of their own.
     */
    RUN_LEVELS = 6,
    RUNS = LEVELS,
    RUN_ENDS = RUNS + RUN_LEVELS,
    CONTEXTS = RUN_ENDS + RUN_LEVELS,

    QUICK_BITS = 8, /* most codewords are found in this much of a table, which then stays in the cache */
};

CFS_INLINE unsigned token_of(unsigned number)
{
    unsigned extra = floor_log2(number | PLAIN_TOKENS) - 2;
    return number < PLAIN_TOKENS ? number : 4 * (extra + 1) + (number >> extra);
}

CFS_INLINE unsigned extra_bits(unsigned token)
{
    return token < PLAIN_TOKENS ? 0 : token / 4 - 2;
}

/* What one pass over the planes does with each number. */
typedef enum { COUNTING, WRITING, READING } pass;

typedef struct {
    uint32_t counts[CONTEXTS][TOKENS];
    uint8_t lengths[CONTEXTS][TOKENS];
    uint16_t codewords[CONTEXTS][TOKENS];
    struct {
        huffman_table table;
        uint16_t stagger[1 << QUICK_BITS]; /* or every table's start would compete for the same cache lines */
    } decoding[CONTEXTS];
} codebook;

typedef struct {
    codebook *book;
    bit_writer out;
    bit_reader in;
} coder;

/* Count, write or read a number, and return it. */
CFS_INLINE unsigned code_number(coder *c, pass doing, unsigned context, unsigned number)
{
    if (doing == READING) {
        const huffman_table *table = &c->book->decoding[context].table;
        uint64_t window = bits_window(&c->in);
        unsigned bits, token = huffman_peek(table, low_bits(window, QUICK_BITS), &bits);
        if (CFS_UNLIKELY(bits > QUICK_BITS))
            token = huffman_peek(table, window, &bits);
        bits_skip(&c->in, bits);
        if (token < PLAIN_TOKENS)
            return token;
        bits_skip(&c->in, extra_bits(token));
        return (4 + token % 4) << extra_bits(token) | (unsigned)low_bits(window >> bits, extra_bits(token));
    }
    unsigned token = token_of(number), bits = c->book->lengths[context][token], extra = extra_bits(token);
    if (doing == COUNTING)
        c->book->counts[context][token]++;
    else
        bits_put(&c->out, c->book->codewords[context][token] | (uint32_t)low_bits(number, extra) << bits,
                 bits + extra);
    return number;
}

/* Code how many pixels from `at`, and before `end`, are as predicted, and then the one that is not.
 * Returns the place after them. */
CFS_INLINE size_t code_run(coder *c, pass doing, const plane *p, uint16_t *errors, size_t at, size_t end,
                           bool is_below, unsigned level)
{
    size_t run = 0;
    while (doing != READING && run < min_size(end - at, MAX_RUN) &&
           p->pixels[at + run] == predict_at(p, at + run, is_below))
        run++;
    run = min_size(code_number(c, doing, RUNS + level, (unsigned)run), end - at);
    for (size_t stop = at + run; at < stop; errors[at++] = 0)
        if (doing == READING)
            p->pixels[at] = predict_at(p, at, is_below);
    if (at == end || run == MAX_RUN)
        return at;
    int predicted = predict_at(p, at, is_below);
    unsigned folded = fold_sign((int16_t)(p->pixels[at] - predicted));
    errors[at] = (uint16_t)(1 + code_number(c, doing, RUN_ENDS + level, folded - 1));
    p->pixels[at] = (uint16_t)(predicted + unfold_sign(errors[at]));
    return at + 1;
}

/* Code pixels [at, end). `errors` holds the folded errors so far, and the last plane's from there on. */
CFS_INLINE void code_pixels(coder *shared, pass doing, plane p, uint16_t *errors, size_t at, size_t end,
                            bool is_below)
{
    coder c = *shared;
    uint16_t west = (p.pixels + at)[-1];
    unsigned west_error = (errors + at)[-1];
    while (at < end) {
        neighbours near = neighbours_of(&p, at, is_below);
        near.w = west;
        unsigned others =
            errors[at] + (is_below ? errors[at - p.row] + errors[at - p.row + 1] : 2 * (errors + at)[-2]);
        unsigned activity = (unsigned)(abs(near.n - near.nw) + abs(near.n - near.ne)) + others;
        unsigned level = level_of(activity + west_error + (unsigned)abs(near.w - near.n));
        if (CFS_UNLIKELY(!(others | west_error) & (level < RUN_LEVELS))) {
            at = code_run(&c, doing, &p, errors, at, end, is_below, level);
            west = p.pixels[at - 1], west_error = errors[at - 1];
            continue;
        }
        int predicted = rounded(predict_finely(near, &p.predictor));
        west_error = code_number(&c, doing, level, fold_sign((int16_t)(p.pixels[at] - predicted)));
        errors[at] = (uint16_t)west_error;
        p.pixels[at++] = west = (uint16_t)(predicted + unfold_sign(west_error));
    }
    *shared = c;
}

CFS_INLINE void code_plane(coder *c, pass doing, const plane *p, uint16_t *errors)
{
    size_t below = min_size(first_below(p), p->count);
    code_pixels(c, doing, *p, errors, 0, below, false);
    code_pixels(c, doing, *p, errors, below, p->count, true);
}

/* Fit a context's code and write it: how many tokens it covers, then each length against the one before. */
static void put_code(coder *c, unsigned context)
{
    uint8_t *lengths = c->book->lengths[context];
    unsigned tokens = TOKENS;
    huffman_lengths(c->book->counts[context], TOKENS, lengths);
    huffman_codewords(lengths, TOKENS, c->book->codewords[context]);
    while (tokens && !lengths[tokens - 1])
        tokens--;
    put_gamma(&c->out, tokens + 1);
    for (unsigned token = 0, before = 0; token < tokens; before = lengths[token++])
        put_gamma(&c->out, fold_sign((int32_t)(before - lengths[token])) + 1);
}

static bool get_code(coder *c, unsigned context)
{
    uint8_t lengths[TOKENS];
    uint32_t tokens = get_gamma(&c->in) - 1, length = 0;
    if (tokens > TOKENS)
        return false;
    for (unsigned token = 0; token < tokens; token++) {
        length -= (uint32_t)unfold_sign(get_gamma(&c->in) - 1);
        if (length > HUFFMAN_MAX_BITS)
            return false;
        lengths[token] = (uint8_t)length;
    }
    if (!huffman_fits(lengths, tokens))
        return false;
    huffman_build(&c->book->decoding[context].table, lengths, tokens);
    return true;
}

static void put_plane(coder *c, const plane *p, uint16_t *errors, uint16_t *scratch)
{
    memset(c->book->counts, 0, sizeof c->book->counts);
    memcpy(scratch, errors - PLANE_MARGIN, (PLANE_MARGIN + p->count) * sizeof *errors);
    code_plane(c, COUNTING, p, scratch + PLANE_MARGIN);
    for (unsigned context = 0; context < CONTEXTS; context++)
        put_code(c, context);
    code_plane(c, WRITING, p, errors);
}

static bool get_plane(coder *c, const plane *p, uint16_t *errors)
{
    for (unsigned context = 0; context < CONTEXTS; context++)
        if (!get_code(c, context))
            return false;
    code_plane(c, READING, p, errors);
    return !bits_overran(&c->in);
}

static ptrdiff_t encode(const uint8_t *src, size_t size, bit_writer *out)
{
    picture image;
    if (!picture_fit(&image, src, size))
        return CFS_NO_MEMORY;
    picture_put_header(&image, src, size, out);
    coder c = {.book = malloc(sizeof *c.book), .out = *out};
    uint16_t *scratch = malloc((PLANE_MARGIN + image.planes[0].count) * sizeof *scratch);
    ptrdiff_t length = CFS_NO_MEMORY;
    if (c.book && scratch) {
        for (size_t channel = 0; channel < image.format.channels && !bits_overflowed(&c.out); channel++)
            put_plane(&c, &image.planes[channel], image.errors, scratch);
        length = bits_finish(&c.out);
    }
    free(scratch);
    free(c.book);
    picture_free(&image);
    return length;
}

static int decode(bit_reader *in, uint8_t *dst, size_t size)
{
    picture image;
    int status = picture_get_header(&image, in, dst, size);
    coder c = {.book = malloc(sizeof *c.book), .in = *in};
    if (!c.book)
        status = CFS_NO_MEMORY;
    for (size_t channel = 0; !status && channel < image.format.channels; channel++)
        status = get_plane(&c, &image.planes[channel], image.errors) ? 0 : CFS_MALFORMED;
    if (!status && bits_bytes_read(&c.in) != c.in.length)
        status = CFS_MALFORMED;
    if (!status)
        picture_join(&image, dst, size);
    free(c.book);
    picture_free(&image);
    return status;
}

MEDIA_KERNEL(cfs_felics, encode, decode, .name = "felics", .id = 7,
             .summary = "pixels in prefix codes by their two neighbours, for pictures that are still read");
