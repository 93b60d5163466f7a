/* Prediction by partial matching with escape methods A to D.
 * Cleary and Witten, "Data Compression Using Adaptive Coding and Partial String Matching";
 * Bell, Witten and Cleary, "Modeling for Text Compression", sections 1.3 to 1.6. */
#include "edges.h"
#include "lists.h"
#include "rangecoder.h"

enum { METHOD_A, METHOD_B, METHOD_C, METHOD_D };
enum { ORDER, EXCLUSION, UPDATE_EXCLUSION, COUNT_BITS };

#define MAX_ORDER 16
#define SCALED 9               /* count bits: "about 8" in the paper, whose figures 9 reproduces */
#define UNSCALED 23            /* count bits that no block can fill */
#define MAX_TALLIES (1u << 21) /* then the model starts afresh, which holds it to 72 MiB */
#define ESCAPE (-1)

/* A method gives a byte seen n times the weight `scale * n - discount`. */
static const struct {
    uint32_t scale, discount;
} methods[] = {[METHOD_A] = {1, 0}, [METHOD_B] = {1, 1}, [METHOD_C] = {1, 0}, [METHOD_D] = {2, 1}};

typedef struct {
    const paper_job *job;
    uint32_t scale, discount;
    edge_table longer;   /* from a context, by the byte before it, to the next order's */
    word_list *contexts; /* each a list of tallies; context 0 is the empty string */
    list_pool pool;
    uint32_t context_count, tally_count;
    word_list *active[MAX_ORDER + 1]; /* the current position's contexts, by order */
    int top;                          /* the highest order among them */
    uint8_t allowed[BYTE_VALUES];     /* 0 if excluded, else 1 */
} model;

static bool model_init(model *m, paper_job *job)
{
    /* Each byte adds at most one tally for each order, and a context is made only to take one. */
    uint32_t most = smaller(job->size * (uint32_t)(job->options[ORDER] + 1), MAX_TALLIES) + MAX_ORDER + 1;
    *m = (model){.job = job,
                 .scale = methods[job->variant].scale,
                 .discount = methods[job->variant].discount,
                 .longer = edge_table_for(job, most),
                 .contexts = paper_allocate(job, most, sizeof(word_list)),
                 .pool = list_pool_for(job, most),
                 .context_count = 1};
    return !job->out_of_memory;
}

/* Find or make the contexts of text[at], and allow every byte. */
static void begin_byte(model *m, const uint8_t *text, uint32_t at)
{
    if (m->tally_count >= MAX_TALLIES) {
        edges_clear(&m->longer);
        memset(m->contexts, 0, m->context_count * sizeof *m->contexts);
        m->context_count = 1;
        m->tally_count = m->pool.used = 0;
    }
    m->top = (int)smaller((uint32_t)m->job->options[ORDER], at);
    m->active[0] = m->contexts;
    for (uint32_t order = 1, context = 0; order <= (uint32_t)m->top; order++) {
        uint32_t next = edge_follow(&m->longer, context, text[at - order]);
        if (next == NO_VERTEX)
            edge_add(&m->longer, context, text[at - order], next = m->context_count++);
        m->active[order] = &m->contexts[context = next];
    }
    memset(m->allowed, 1, sizeof m->allowed);
}

static uint32_t weight(const model *m, uint32_t tally)
{
    return (m->scale * tally_count(tally) - m->discount) * m->allowed[tally_byte(tally)];
}

/* The weight of a context's first `count` tallies. */
static uint32_t weight_before(const model *m, const word_list *context, uint32_t count)
{
    const uint32_t *tallies = list_words(&m->pool, context);
    uint32_t sum = 0;
    for (uint32_t i = 0; i < count; i++)
        sum += weight(m, tallies[i]);
    return sum;
}

static uint32_t escape_weight(const model *m, const word_list *context)
{
    return m->job->variant == METHOD_A ? 1 : context->length;
}

/* After an escape, rule out the bytes that the context could have coded. */
static void exclude(model *m, const word_list *context)
{
    const uint32_t *tallies = list_words(&m->pool, context);
    for (uint32_t i = 0; m->job->options[EXCLUSION] && i < context->length; i++)
        m->allowed[tally_byte(tallies[i])] &= !weight(m, tallies[i]);
}

static uint32_t allowed_below(const model *m, int limit)
{
    uint32_t count = 0;
    for (int byte = 0; byte < limit; byte++)
        count += m->allowed[byte];
    return count;
}

/* Count `byte`, which was coded at the order `coded` (-1 if no context predicted it). */
static void update(model *m, uint8_t byte, int coded)
{
    int lowest = m->job->options[UPDATE_EXCLUSION] && coded > 0 ? coded : 0;
    for (int order = lowest; order <= m->top; order++) {
        word_list *context = m->active[order];
        uint32_t index = tally_find(&m->pool, context, byte);
        if (index == context->length) {
            list_append(&m->pool, context, byte);
            m->tally_count++;
        }
        uint32_t tally = list_words(&m->pool, context)[index] += TALLY_ONE;
        if (tally_count(tally) >> m->job->options[COUNT_BITS])
            tally_halve(&m->pool, context);
    }
}

/* Code `byte` and return true, or escape. A context that predicts nothing escapes at no cost. */
static bool encode_in(model *m, rc_encoder *rc, const word_list *context, uint8_t byte)
{
    uint32_t predicted = weight_before(m, context, context->length), escape = escape_weight(m, context);
    if (!predicted)
        return false;
    uint32_t index = tally_find(&m->pool, context, byte);
    uint32_t own = index < context->length ? weight(m, list_words(&m->pool, context)[index]) : 0;
    if (own) {
        rc_encode(rc, weight_before(m, context, index), own, predicted + escape);
        return true;
    }
    rc_encode(rc, predicted, escape, predicted + escape);
    exclude(m, context);
    return false;
}

/* Return the byte coded in `context`, or ESCAPE. */
static int decode_in(model *m, rc_decoder *rc, const word_list *context)
{
    uint32_t predicted = weight_before(m, context, context->length), escape = escape_weight(m, context);
    if (!predicted)
        return ESCAPE;
    uint32_t target = rc_decode_target(rc, predicted + escape), start = 0;
    if (target >= predicted) {
        rc_decode_consume(rc, predicted, escape);
        exclude(m, context);
        return ESCAPE;
    }
    const uint32_t *tally = list_words(&m->pool, context);
    while (start + weight(m, *tally) <= target)
        start += weight(m, *tally++);
    rc_decode_consume(rc, start, weight(m, *tally));
    return tally_byte(*tally);
}

/* Return a byte coded at order -1, or ESCAPE if the payload has ruled out all of them. */
static int decode_novel(const model *m, rc_decoder *rc)
{
    uint32_t total = allowed_below(m, BYTE_VALUES);
    if (!total)
        return ESCAPE;
    uint32_t target = rc_decode_target(rc, total);
    rc_decode_consume(rc, target, 1);
    int byte = 0;
    while (target || !m->allowed[byte])
        target -= m->allowed[byte++];
    return byte;
}

static ptrdiff_t encode(paper_job *job, const uint8_t *src, uint8_t *dst, size_t capacity)
{
    model m;
    rc_encoder rc;
    if (!model_init(&m, job))
        return CFS_NO_MEMORY;
    rc_encoder_init(&rc, dst, capacity);
    for (uint32_t at = 0; at < job->size && !rc_encoder_full(&rc); at++) {
        begin_byte(&m, src, at);
        int order = m.top;
        while (order >= 0 && !encode_in(&m, &rc, m.active[order], src[at]))
            order--;
        if (order < 0)
            rc_encode(&rc, allowed_below(&m, src[at]), 1, allowed_below(&m, BYTE_VALUES));
        update(&m, src[at], order);
    }
    return rc_encoder_finish(&rc);
}

static int decode(paper_job *job, const uint8_t *src, size_t length, uint8_t *dst)
{
    model m;
    rc_decoder rc;
    if (!model_init(&m, job))
        return CFS_NO_MEMORY;
    rc_decoder_init(&rc, src, length);
    for (uint32_t at = 0; at < job->size && !rc_decoder_overrun(&rc); at++) {
        begin_byte(&m, dst, at);
        int order = m.top, byte = ESCAPE;
        while (order >= 0 && (byte = decode_in(&m, &rc, m.active[order])) == ESCAPE)
            order--;
        if (order < 0 && (byte = decode_novel(&m, &rc)) == ESCAPE)
            return CFS_MALFORMED;
        update(&m, dst[at] = (uint8_t)byte, order);
    }
    return rc_decoder_finish(&rc);
}

#define PPM_OPTIONS(update_exclusion, count_bits)                                                  \
    .options = {[ORDER] = {"order", 3, 0, MAX_ORDER},                                              \
                [EXCLUSION] = {"exclusion", 1, 0, 1},                                              \
                [UPDATE_EXCLUSION] = {"update_exclusion", update_exclusion, 0, 1},                 \
                [COUNT_BITS] = {"count_bits", count_bits, 2, UNSCALED}}

PAPER_KERNEL(cfs_paper_ppm_a, METHOD_A, .name = "ppm-a", .id = 32, PPM_OPTIONS(0, UNSCALED),
             .summary = "PPM whose escape has a count of one (Cleary and Witten)");
PAPER_KERNEL(cfs_paper_ppm_b, METHOD_B, .name = "ppm-b", .id = 33, PPM_OPTIONS(0, UNSCALED),
             .summary = "PPM that predicts a byte once it is seen twice (Cleary and Witten)");
PAPER_KERNEL(cfs_paper_ppm_c, METHOD_C, .name = "ppm-c", .id = 34, PPM_OPTIONS(1, SCALED),
             .summary = "PPM whose escape counts the distinct bytes (Moffat)");
PAPER_KERNEL(cfs_paper_ppm_d, METHOD_D, .name = "ppm-d", .id = 35, PPM_OPTIONS(1, SCALED),
             .summary = "PPM where a new byte shares its count with the escape (Howard and Vitter)");
