/* Two codecs that read a block as words and nonwords in turn, with a model for each kind, and spell out those
 * that they don't know. Moffat's methods, as told in Bell, Witten and Cleary, "Modeling for Text
 * Compression".
 *
 * WORD predicts a word from the one before it, or else by its frequency. MTF names it by its place in a list
 * of the latest ones, after Bentley, Sleator, Tarjan and Wei. */
#include "counts.h"
#include "edges.h"
#include "recency.h"

enum { WORD, MTF };
enum { LIST_SIZE };

enum {
    MAX_LENGTH = 20,
    /* A lexicon and its counts stop growing at these sizes, at which both kinds together take under 64 MiB.
     */
    MAX_VERTICES = 1 << 18,
    MAX_COUNTS = 1 << 18,
    UNKNOWN = NO_VERTEX, /* a word for which the lexicon has no room */
    EMPTY_WORD,          /* the root of the lexicon's trie, whose vertices number the words */
    RANK_CLASSES = 17,   /* 0 for a word that is not listed, else the width of its rank plus 1 */
};

/* The contexts for spelling: one after each byte, and these. */
enum { FIRST_LETTER = BYTE_VALUES, ANY_LETTER, LENGTHS, RANKS, SPELLING_CONTEXTS };

typedef struct {
    uint32_t start, length;
} span;

/* The model of one kind: words, or nonwords. */
typedef struct {
    edge_table trie;
    span *spans; /* by word: where it has been seen */
    uint32_t vertices, most_vertices;
    count_model spelling;

    count_model words; /* WORD: a context for each word, and then that of order 0 */
    uint32_t previous;

    recency_item *items; /* MTF */
    uint16_t list, *item_of_word;
    uint32_t *word_of_item;
} lexicon;

static lexicon lexicon_for(paper_job *job)
{
    uint32_t vertices = smaller(job->size + EMPTY_WORD + 1, MAX_VERTICES), counts = 4 * job->size + 4;
    uint32_t spellings = smaller(counts, SPELLING_CONTEXTS * BYTE_VALUES);
    lexicon made = {.trie = edge_table_for(job, vertices),
                    .spans = paper_allocate(job, vertices, sizeof(span)),
                    .vertices = EMPTY_WORD + 1,
                    .most_vertices = vertices,
                    .spelling = count_model_for(job, METHOD_B, SPELLING_CONTEXTS, spellings)};
    if (job->variant == WORD) {
        made.words = count_model_for(job, METHOD_B, vertices + 1, smaller(counts, MAX_COUNTS));
    } else {
        made.items = paper_allocate(job, (size_t)job->options[LIST_SIZE] + 1, sizeof *made.items);
        made.word_of_item = paper_allocate(job, (size_t)job->options[LIST_SIZE] + 1, sizeof(uint32_t));
        made.item_of_word = paper_allocate(job, vertices, sizeof(uint16_t));
    }
    return made;
}

/* Return the number of the word at `text`, which it gets now if it has none and there is room. */
static uint32_t enter(lexicon *self, const uint8_t *block, span text)
{
    uint32_t word = EMPTY_WORD;
    for (uint32_t i = 0; i < text.length; i++) {
        uint32_t child = edge_follow(&self->trie, word, block[text.start + i]);
        if (child == NO_VERTEX) {
            if (self->vertices == self->most_vertices)
                return UNKNOWN;
            edge_add(&self->trie, word, block[text.start + i], child = self->vertices++);
            self->spans[child] = (span){text.start, i + 1};
        }
        word = child;
    }
    return word;
}

/* Code the length and the letters of a word. Returns false if it would pass the block's end. */
static bool spell(paper_job *job, symbol_coder *coder, count_model *model, span *text)
{
    text->length = code_and_count(coder, model, LENGTHS, text->length, MAX_LENGTH + 1);
    if (text->length > job->size - text->start)
        return false;
    for (uint32_t at = text->start, context = FIRST_LETTER; at < text->start + text->length; at++) {
        uint8_t byte = byte_to_code(coder, at);
        context = job->variant == WORD ? code_byte_blended(coder, model, context, ANY_LETTER, byte)
                                       : code_and_count(coder, model, ANY_LETTER, byte, BYTE_VALUES);
        byte_was_coded(coder, at, (uint8_t)context);
    }
    return true;
}

/* Each variant has two steps. The first codes a word that it can name, or says that it can't and returns
 * NO_SYMBOL. The second learns from the word, once it is known. */

static uint32_t name_by_counts(symbol_coder *coder, lexicon *self, uint32_t word, bool *at_order_1)
{
    uint32_t coded = code_counted(coder, &self->words, self->previous, word);
    *at_order_1 = coded != NO_SYMBOL;
    return *at_order_1 ? coded : code_counted(coder, &self->words, self->most_vertices, word);
}

static void count_word(lexicon *self, uint32_t word, bool at_order_1)
{
    if (word != UNKNOWN) {
        count_symbol(&self->words, self->previous, word);
        if (!at_order_1)
            count_symbol(&self->words, self->most_vertices, word);
    }
    self->previous = word;
}

static uint32_t name_by_rank(symbol_coder *coder, lexicon *self, uint32_t word)
{
    uint16_t item = self->item_of_word[word];
    uint32_t place = item ? recency_rank(self->items, &self->list, item) + 1 : 0;
    uint32_t width =
        code_and_count(coder, &self->spelling, RANKS, place ? floor_log2(place) + 1 : 0, RANK_CLASSES);
    uint32_t first = 1u << width >> 1, length = recency_length(self->items, self->list);
    if (!first || first > length) /* the second only in a malformed payload */
        return NO_SYMBOL;
    place = first + code_evenly(coder, place - first, smaller(first, length + 1 - first));
    return self->word_of_item[recency_select(self->items, &self->list, place - 1)];
}

static void move_to_front(lexicon *self, uint32_t word, uint32_t list_size)
{
    uint32_t length = recency_length(self->items, self->list);
    uint16_t item = self->item_of_word[word];
    if (word == UNKNOWN)
        return;
    if (!item && length == list_size) {
        item = recency_select(self->items, &self->list, length - 1);
        self->item_of_word[self->word_of_item[item]] = 0;
    }
    if (item)
        recency_remove(self->items, &self->list, item);
    else
        item = (uint16_t)(length + 1);
    recency_push(self->items, &self->list, item);
    self->item_of_word[word] = item;
    self->word_of_item[item] = word;
}

/* Code the word at `text`, whose length only an encoder knows beforehand. Returns false if it is malformed.
 */
static bool code_word(paper_job *job, symbol_coder *coder, lexicon *self, span *text)
{
    bool at_order_1 = false;
    uint32_t word = coder->output ? UNKNOWN : enter(self, coder->block, *text);
    word = job->variant == WORD ? name_by_counts(coder, self, word, &at_order_1)
                                : name_by_rank(coder, self, word);
    if (word == NO_SYMBOL) {
        if (!spell(job, coder, &self->spelling, text))
            return false;
        word = enter(self, coder->block, *text);
    } else if (coder->output) {
        span known = self->spans[word];
        text->length = known.length;
        if (known.length && !copy_phrase(coder->output, job->size, text->start, known.start, known.length))
            return false;
    }
    if (job->variant == WORD)
        count_word(self, word, at_order_1);
    else
        move_to_front(self, word, (uint32_t)job->options[LIST_SIZE]);
    return true;
}

static bool is_letter(uint8_t byte)
{
    return (uint8_t)((byte | ('a' - 'A')) - 'a') <= 'z' - 'a';
}

static int code_block(paper_job *job, symbol_coder *coder)
{
    lexicon kinds[2] = {lexicon_for(job), lexicon_for(job)};
    if (job->out_of_memory)
        return CFS_NO_MEMORY;
    bool of_letters = true, was_empty = false;
    for (uint32_t at = 0; at < job->size && !is_spent(coder); of_letters = !of_letters) {
        span text = {.start = at};
        uint32_t most = coder->output ? 0 : smaller(MAX_LENGTH, job->size - at);
        while (text.length < most && is_letter(coder->block[at + text.length]) == of_letters)
            text.length++;
        if (!code_word(job, coder, &kinds[of_letters], &text) || (was_empty && !text.length))
            return CFS_MALFORMED;
        was_empty = !text.length;
        at += text.length;
    }
    return 0;
}

CODE_BY_MODEL(code_block)

PAPER_KERNEL(cfs_paper_word, WORD, .name = "word", .id = 51,
             .summary = "words and nonwords, each predicted by the one before (Moffat)");
PAPER_KERNEL(cfs_paper_mtf, MTF, .name = "mtf", .id = 52,
             .summary = "words and nonwords by their ranks in move-to-front lists (Moffat)",
             .options = {[LIST_SIZE] = {"size", 2500, 1, 65535}});
