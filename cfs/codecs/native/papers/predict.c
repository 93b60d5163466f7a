/* Prediction from a hash of the last few bytes, with collisions ignored: methods A, B and C of
 * Raita and Teuhola, "Predictive Encoding in Text Compression". */
#include "lists.h"
#include "rangecoder.h"

enum { METHOD_A, METHOD_B, METHOD_C };
enum { ORDER, BUCKET_WIDTH, BUCKET_GROWTH }; /* the last two are method B's alone */

#define MAX_ORDER 8      /* the bytes of a context fit one word */
#define TABLE_SIZE 49999 /* the paper's, as are the next two */
#define FIRST_GUESS ' '
#define INCREMENT 100 /* what an occurrence adds to a frequency that starts at 1 */

typedef struct {
    uint32_t order;
    unsigned byte_bits; /* 7 if the whole block is ASCII, else 8 */
    uint32_t alphabet;
    golomb_code rank_code;
    uint8_t *guesses;      /* method A's table */
    word_list *successors; /* that of B and C: tallies, whose counts B leaves at 0 */
    list_pool pool;
    uint8_t sorted[BYTE_VALUES], place[BYTE_VALUES]; /* the alphabet in order, and the inverse */
} model;

/* The paper's "alphabetic order", taken to put letters first: their ranks get the short codes. */
static void sort_alphabet(model *m)
{
    static const uint8_t spans[][2] = {{' ', ' '},     {'a', 'z'},         {'A', 'Z'},    {0, ' ' - 1},
                                       {'!', 'A' - 1}, {'Z' + 1, 'a' - 1}, {'z' + 1, 255}};
    for (size_t span = 0, next = 0; span < sizeof spans / sizeof *spans; span++)
        for (int byte = spans[span][0]; byte <= spans[span][1]; byte++) {
            m->place[byte] = (uint8_t)next;
            m->sorted[next++] = (uint8_t)byte;
        }
}

static bool model_init(model *m, paper_job *job, unsigned byte_bits)
{
    *m = (model){.order = (uint32_t)job->options[ORDER],
                 .byte_bits = byte_bits,
                 .alphabet = 1u << byte_bits,
                 .rank_code = {(uint32_t)job->options[BUCKET_WIDTH], (unsigned)job->options[BUCKET_GROWTH]}};
    if (job->variant != METHOD_A) {
        sort_alphabet(m);
        m->successors = paper_allocate(job, TABLE_SIZE, sizeof(word_list));
        m->pool = list_pool_for(job, job->size);
    } else if ((m->guesses = paper_allocate(job, TABLE_SIZE, 1))) {
        memset(m->guesses, FIRST_GUESS, TABLE_SIZE);
    }
    return !job->out_of_memory;
}

/* The table slot for text[at], where at >= order. */
static uint32_t slot_at(const model *m, const uint8_t *text, uint32_t at)
{
    uint64_t context = 0;
    for (uint32_t i = at - m->order; i < at; i++)
        context = context << 8 | text[i];
    return (uint32_t)(context % TABLE_SIZE);
}

/* The place of `byte` in the list, which continues with the rest of the alphabet in order. */
static uint32_t rank_of(const model *m, const word_list *list, uint8_t byte)
{
    const uint32_t *tallies = list_words(&m->pool, list);
    uint32_t rank = tally_find(&m->pool, list, byte);
    if (rank < list->length)
        return rank;
    rank = m->place[byte];
    for (uint32_t i = 0; i < list->length; i++)
        rank += m->place[tally_byte(tallies[i])] > m->place[byte];
    return rank;
}

/* The inverse of rank_of, for a rank below the alphabet's size. */
static uint8_t byte_of(const model *m, const word_list *list, uint32_t rank)
{
    const uint32_t *tallies = list_words(&m->pool, list);
    if (rank < list->length)
        return tally_byte(tallies[rank]);
    bool listed[BYTE_VALUES] = {false};
    for (uint32_t i = 0; i < list->length; i++)
        listed[m->place[tally_byte(tallies[i])]] = true;
    uint32_t place = 0;
    for (rank -= list->length; rank || listed[place]; place++)
        rank -= !listed[place];
    return m->sorted[place];
}

/* Return the index in the list of `byte`, which has the rank `rank`, appending it if it is new. */
static uint32_t enlist(model *m, word_list *list, uint32_t rank, uint8_t byte)
{
    if (rank < list->length)
        return rank;
    list_append(&m->pool, list, byte);
    return list->length - 1;
}

static void move_to_front(model *m, word_list *list, uint32_t rank, uint8_t byte)
{
    uint32_t index = enlist(m, list, rank, byte), *tallies = list_words(&m->pool, list);
    memmove(tallies + 1, tallies, index * sizeof *tallies);
    tallies[0] = byte;
}

/* Methods A and B write bits. */

static void put_byte(model *m, bit_writer *out, uint32_t slot, uint8_t byte)
{
    if (m->guesses) {
        bits_put(out, m->guesses[slot] == byte, 1);
        if (m->guesses[slot] != byte)
            bits_put(out, m->guesses[slot] = byte, m->byte_bits);
        return;
    }
    uint32_t rank = rank_of(m, &m->successors[slot], byte);
    put_golomb(out, rank, m->alphabet, m->rank_code);
    move_to_front(m, &m->successors[slot], rank, byte);
}

static uint8_t get_byte(model *m, bit_reader *in, uint32_t slot)
{
    if (m->guesses) {
        if (!bits_get(in, 1))
            m->guesses[slot] = (uint8_t)bits_get(in, m->byte_bits);
        return m->guesses[slot];
    }
    uint32_t rank = get_golomb(in, m->alphabet, m->rank_code);
    uint8_t byte = byte_of(m, &m->successors[slot], rank);
    move_to_front(m, &m->successors[slot], rank, byte);
    return byte;
}

static ptrdiff_t encode_bits(model *m, const uint8_t *src, uint32_t size, uint8_t *dst, size_t capacity)
{
    bit_writer out = bit_writer_at(dst, capacity);
    for (uint32_t at = 0; at < size && !bits_overflowed(&out); at++)
        if (at < m->order)
            bits_put(&out, src[at], m->byte_bits);
        else
            put_byte(m, &out, slot_at(m, src, at), src[at]);
    return bits_finish(&out);
}

static int decode_bits(model *m, const uint8_t *src, size_t length, uint8_t *dst, uint32_t size)
{
    bit_reader in = bit_reader_at(src, length);
    for (uint32_t at = 0; at < size && !bits_overran(&in); at++)
        if (at < m->order)
            dst[at] = (uint8_t)bits_get(&in, m->byte_bits);
        else
            dst[at] = get_byte(m, &in, slot_at(m, dst, at));
    return expect_end(&in);
}

/* Method C drives the range coder. */

static uint32_t frequency(const model *m, const word_list *list, uint32_t rank)
{
    return 1 + (rank < list->length ? INCREMENT * tally_count(list_words(&m->pool, list)[rank]) : 0);
}

/* The sum of the frequencies of the ranks below `rank`. */
static uint32_t frequency_below(const model *m, const word_list *list, uint32_t rank)
{
    uint32_t occurrences = 0, listed = smaller(rank, list->length);
    for (uint32_t i = 0; i < listed; i++)
        occurrences += tally_count(list_words(&m->pool, list)[i]);
    return rank + INCREMENT * occurrences;
}

/* Count `byte`, which was coded against `total`, keeping the next total within the coder's reach. */
static void count_byte(model *m, word_list *list, uint32_t rank, uint8_t byte, uint32_t total)
{
    if (total + INCREMENT > RC_MAX_TOTAL)
        tally_halve(&m->pool, list);
    uint32_t index = enlist(m, list, rank, byte);
    list_words(&m->pool, list)[index] += TALLY_ONE;
}

static ptrdiff_t encode_ranges(model *m, const uint8_t *src, uint32_t size, uint8_t *dst, size_t capacity)
{
    rc_encoder rc;
    rc_encoder_init(&rc, dst, capacity);
    for (uint32_t at = 0; at < size && !rc_encoder_full(&rc); at++) {
        if (at < m->order) {
            rc_encode(&rc, src[at], 1, m->alphabet);
            continue;
        }
        word_list *list = &m->successors[slot_at(m, src, at)];
        uint32_t rank = rank_of(m, list, src[at]), total = frequency_below(m, list, m->alphabet);
        rc_encode(&rc, frequency_below(m, list, rank), frequency(m, list, rank), total);
        count_byte(m, list, rank, src[at], total);
    }
    return rc_encoder_finish(&rc);
}

static int decode_ranges(model *m, const uint8_t *src, size_t length, uint8_t *dst, uint32_t size)
{
    rc_decoder rc;
    rc_decoder_init(&rc, src, length);
    for (uint32_t at = 0; at < size && !rc_decoder_overrun(&rc); at++) {
        if (at < m->order) {
            dst[at] = (uint8_t)rc_decode_target(&rc, m->alphabet);
            rc_decode_consume(&rc, dst[at], 1);
            continue;
        }
        word_list *list = &m->successors[slot_at(m, dst, at)];
        uint32_t total = frequency_below(m, list, m->alphabet), target = rc_decode_target(&rc, total);
        uint32_t rank = 0, start = 0;
        while (start + frequency(m, list, rank) <= target)
            start += frequency(m, list, rank++);
        rc_decode_consume(&rc, start, frequency(m, list, rank));
        count_byte(m, list, rank, dst[at] = byte_of(m, list, rank), total);
    }
    return rc_decoder_finish(&rc);
}

static ptrdiff_t encode(paper_job *job, const uint8_t *src, uint8_t *dst, size_t capacity)
{
    model m;
    if (!capacity)
        return CFS_NO_ROOM;
    dst[0] = (uint8_t)byte_width(src, job->size);
    if (!model_init(&m, job, dst[0]))
        return CFS_NO_MEMORY;
    ptrdiff_t length =
        (job->variant == METHOD_C ? encode_ranges : encode_bits)(&m, src, job->size, dst + 1, capacity - 1);
    return length < 0 ? length : 1 + length;
}

static int decode(paper_job *job, const uint8_t *src, size_t length, uint8_t *dst)
{
    model m;
    if (!length || (src[0] != 7 && src[0] != 8))
        return CFS_MALFORMED;
    if (!model_init(&m, job, src[0]))
        return CFS_NO_MEMORY;
    return (job->variant == METHOD_C ? decode_ranges : decode_bits)(&m, src + 1, length - 1, dst, job->size);
}

#define ORDER_OPTION [ORDER] = {"order", 3, 1, MAX_ORDER}

PAPER_KERNEL(cfs_paper_predict_a, METHOD_A, .name = "predict-a", .id = 44, .options = {ORDER_OPTION},
             .summary = "guesses the byte that last followed the context (Raita and Teuhola)");
PAPER_KERNEL(cfs_paper_predict_b, METHOD_B, .name = "predict-b", .id = 45,
             .summary = "a byte's rank in its context's move-to-front list (Raita and Teuhola)",
             .options = {ORDER_OPTION, [BUCKET_WIDTH] = {"bucket_width", 1, 1, BYTE_VALUES},
                         [BUCKET_GROWTH] = {"bucket_growth", 1, 0, 3}});
PAPER_KERNEL(cfs_paper_predict_c, METHOD_C, .name = "predict-c", .id = 46, .options = {ORDER_OPTION},
             .summary = "arithmetic coding in one hashed context (Raita and Teuhola)");
