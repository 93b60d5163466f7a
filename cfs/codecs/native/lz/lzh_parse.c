/* The optimal parse of `lzh`: a shortest path through the listed matches and the recent distances.
 *
 * Each position keeps two arrivals, one by a match and one by a literal. Keeping only the cheaper
 * would misjudge them: a run's price is not known until the match after it is. */
#include <stdlib.h>

#include "lzh_parse.h"

#define UNREACHED (INT32_MAX / 2)

/* A choice packs a match's distance, whether literals came before it, and its length. */
enum { CHOICE_AFTER_RUN = LZ_LONG_MATCH, CHOICE_DISTANCE_SHIFT = 9 };
_Static_assert(2 * CHOICE_AFTER_RUN == 1 << CHOICE_DISTANCE_SHIFT, "the fields of a choice adjoin");
_Static_assert(CFS_MAX_INPUT + CFS_MAX_DICTIONARY < 1 << (32 - CHOICE_DISTANCE_SHIFT), "a distance fits");

enum {
    TABULATED_RUNS = 320, /* longer ones are all in the last class */
    /* A match that loses by this much at its full length is not tried at shorter ones: a third less
     * time for 0.03% of size. */
    HOPELESS = 2 * LZH_BIT,
    /* The dearer arrival also tries its recent distances if it is dearer by less than this. */
    CLOSE_RIVAL = 8 * LZH_BIT,
};

typedef struct {
    lzh_recent recent; /* after the arrival by a match */
    uint32_t length;   /* of that match */
    uint32_t run;      /* of the arrival by a literal */
} node;

struct lzh_parser {
    match_finder finder;
    lz_dictionary dictionary;
    uint8_t run_classes[TABULATED_RUNS];

    const lzh_prices *prices;
    int32_t command_prices[LZH_RUN_CLASSES][LZ_LONG_MATCH]; /* by length, with all extra bits */
    int32_t run_prices[LZH_RUN_CLASSES];                    /* an estimate for any length */

    /* By offset from the parse's start. The first two describe the best arrival by a match. */
    int32_t *match_prices;
    uint32_t *choices;
    node *nodes;
};

/* Where a match may start from. */
typedef struct {
    int32_t price; /* the run's command not included */
    uint32_t run;
    unsigned run_class;
    const lzh_recent *recent;
} arrival;

static unsigned class_of(const lzh_class *classes, unsigned count, size_t value)
{
    unsigned class = 0;
    while (class + 1 < count && classes[class + 1].base <= value)
        class++;
    return class;
}

CFS_INLINE unsigned run_class_of(const lzh_parser *self, size_t run)
{
    return self->run_classes[min_size(run, TABULATED_RUNS - 1)];
}

/* Set the source of `sequence` to `distance` spelled out, for a match at `position`. */
CFS_INLINE void spell_out(lzh_sequence *sequence, size_t distance, size_t position)
{
    bool in_dictionary = distance > position;
    uint32_t value = (uint32_t)(in_dictionary ? distance - position : distance) + 3;
    unsigned extra = floor_log2(value) - 2;
    unsigned first = in_dictionary ? LZH_FIRST_IN_DICTIONARY : LZH_FIRST_IN_BLOCK;
    sequence->source = (uint8_t)(first + 4 * extra + (value >> extra) % 4);
    sequence->source_bits = (uint8_t)extra;
    sequence->source_extra = (uint32_t)low_bits(value, extra);
}

CFS_INLINE size_t rank_of(const lzh_recent *recent, uint32_t distance)
{
    const uint32_t *known = recent->distances;
    return distance == known[0] ? 0 : distance == known[1] ? 1 : distance == known[2] ? 2 : LZH_RECENT;
}

lzh_parser *lzh_parser_open(const uint8_t *src, size_t size, lzh_primed *primed)
{
    size_t offsets = min_size(size, LZ_CHUNK) + 1;
    lzh_parser *self = malloc(sizeof *self + offsets * (sizeof(int32_t) + sizeof(uint32_t) + sizeof(node)));
    if (!self)
        return NULL;
    self->match_prices = (int32_t *)(self + 1);
    self->choices = (uint32_t *)(self->match_prices + offsets);
    self->nodes = (node *)(self->choices + offsets);
    self->dictionary = primed ? primed->primer.dictionary : (lz_dictionary){0};
    for (size_t run = 0; run < TABULATED_RUNS; run++)
        self->run_classes[run] = (uint8_t)class_of(lzh_run_classes, LZH_RUN_CLASSES, run);
    if (finder_open(&self->finder, src, size, primed ? &primed->primer : NULL))
        return self;
    lzh_parser_close(self);
    return NULL;
}

void lzh_parser_close(lzh_parser *self)
{
    if (self)
        finder_close(&self->finder);
    free(self);
}

size_t lzh_parser_advance(lzh_parser *self)
{
    return finder_advance(&self->finder) ? self->finder.end : 0;
}

static void set_prices(lzh_parser *self, const lzh_prices *prices)
{
    self->prices = prices;
    for (size_t run = 0; run < LZH_RUN_CLASSES; run++) {
        const uint16_t *row = prices->of[LZH_COMMAND_CODE] + run * LZH_LENGTH_CLASSES;
        int32_t run_extra = lzh_run_classes[run].extra * LZH_BIT;
        uint32_t share = 1; /* of all commands, in units of 2^-24 */
        for (size_t class = 0; class < LZH_LENGTH_CLASSES; class++) {
            lzh_class lengths = lzh_length_classes[class];
            size_t end = min_size(lengths.base + ((size_t)1 << lengths.extra), LZ_LONG_MATCH);
            for (size_t length = lengths.base; length < end; length++)
                self->command_prices[run][length] = row[class] + run_extra + lengths.extra * LZH_BIT;
            share += (2 * LZH_BIT - row[class] % LZH_BIT) << 19 >> min_size(row[class] / LZH_BIT, 31);
        }
        self->run_prices[run] = 24 * LZH_BIT - (int32_t)(lzh_fine_log2(share) / 16) + run_extra;
    }
}

CFS_INLINE uint32_t choice_of(const arrival *from, uint32_t distance)
{
    return distance << CHOICE_DISTANCE_SHIFT | (from->run ? CHOICE_AFTER_RUN : 0);
}

/* Offer a match from `offset` at each length from `length` to `longest`, below LZ_LONG_MATCH. */
CFS_INLINE void offer(lzh_parser *self, size_t offset, const arrival *from, uint32_t length, uint32_t longest,
                      uint32_t distance, size_t source, unsigned source_bits)
{
    int32_t *restrict best = self->match_prices + offset;
    uint32_t *restrict choices = self->choices + offset;
    const int32_t *restrict commands = self->command_prices[from->run_class];
    uint32_t choice = choice_of(from, distance);
    int32_t base =
        from->price + (int32_t)source_bits * LZH_BIT + self->prices->of[lzh_source_code(from->run)][source];
    if (base + commands[longest] >= best[longest] + HOPELESS)
        return;
    for (size_t i = length; i <= longest; i++) {
        int32_t price = base + commands[i];
        uint32_t better = -(uint32_t)(price < best[i]);
        choices[i] ^= (choices[i] ^ (choice + (uint32_t)i)) & better;
        best[i] = price < best[i] ? price : best[i];
    }
}

/* The length of the match `distance` back from `position`, up to `left` (at least 2); 0 if below 2. */
CFS_INLINE size_t length_at(const lzh_parser *self, size_t position, size_t distance, size_t left)
{
    const uint8_t *text = self->finder.trees.bytes + position, *other;
    if (CFS_LIKELY(distance <= position)) {
        other = text - distance;
    } else {
        size_t back = distance - position;
        if (back > self->dictionary.size || back < LZH_MIN_MATCH)
            return 0;
        other = self->dictionary.bytes + self->dictionary.size - back;
        left = min_size(left, back);
    }
    return load_le16(text) == load_le16(other) ? common_length_wide(text, other, left) : 0;
}

/* Offer the matches at the recent distances, and return the longest. One of LZ_LONG_MATCH or more is
 * left for the caller to take. */
CFS_INLINE lz_match offer_recent(lzh_parser *self, size_t offset, const arrival *from, size_t position,
                                 size_t left)
{
    lz_match longest = {LZH_MIN_MATCH - 1, 0};
    for (size_t rank = 0; rank < LZH_RECENT; rank++) {
        uint32_t distance = from->recent->distances[rank];
        uint32_t length = (uint32_t)length_at(self, position, distance, left);
        if (length <= longest.length)
            continue;
        if (length < LZ_LONG_MATCH)
            offer(self, offset, from, longest.length + 1, length, distance, rank, 0);
        longest = (lz_match){length, distance};
    }
    return longest;
}

/* Offer the listed matches that are longer than `longest`, and return the longest of all. */
CFS_INLINE lz_match offer_listed(lzh_parser *self, size_t offset, const arrival *from, size_t position,
                                 size_t left, lz_match longest)
{
    const lz_match *match = matches_at(&self->finder, position);
    const lz_match *end = matches_at(&self->finder, position + 1);
    for (; match < end; match++) {
        uint32_t length = (uint32_t)min_size(match->length, left);
        if (length <= longest.length)
            continue;
        if (length < LZ_LONG_MATCH) {
            lzh_sequence spelled;
            spell_out(&spelled, match->distance, position);
            uint32_t shortest = longest.length < 3 ? 3 : longest.length + 1;
            offer(self, offset, from, shortest, length, match->distance, spelled.source, spelled.source_bits);
        }
        longest = (lz_match){length, match->distance};
    }
    return longest;
}

/* The run of literals before the match that ends at `offset`. */
CFS_INLINE size_t run_before(const lzh_parser *self, size_t offset)
{
    return self->choices[offset] & CHOICE_AFTER_RUN ? self->nodes[offset - self->nodes[offset].length].run
                                                    : 0;
}

/* Complete the node at `offset`, now that the best match to end there is known to be `length` long. */
CFS_INLINE void settle(lzh_parser *self, size_t offset, size_t length)
{
    self->nodes[offset].length = (uint32_t)length;
    const lzh_recent *before = &self->nodes[offset - length - run_before(self, offset)].recent;
    uint32_t distance = self->choices[offset] >> CHOICE_DISTANCE_SHIFT;
    self->nodes[offset].recent = lzh_promote(*before, rank_of(before, distance), distance);
}

CFS_INLINE int32_t outlook(const lzh_parser *self, const arrival *from)
{
    return from->price + self->run_prices[from->run_class];
}

/* Fill the nodes for `parse`, and return the offset at which its last match ends. */
CFS_INLINE size_t find_path(lzh_parser *self, const lzh_parse *parse)
{
    size_t size = parse->end - parse->start, offset = 0;
    const uint8_t *text = self->finder.trees.bytes + parse->start;
    for (size_t i = 1; i <= size; i++)
        self->match_prices[i] = UNREACHED;
    self->match_prices[0] = 0;
    self->nodes[0].recent = parse->before;
    arrival by_literal = {.price = UNREACHED};
    while (offset < size) {
        arrival by_match = {self->match_prices[offset], 0, 0, &self->nodes[offset].recent};
        size_t position = parse->start + offset, left = size - offset;
        int32_t lead = outlook(self, &by_literal) - outlook(self, &by_match);
        arrival best = lead >= 0 ? by_match : by_literal, other = lead >= 0 ? by_literal : by_match;
        self->nodes[offset].run = by_literal.run;

        if (left >= LZH_MIN_MATCH) {
            lz_match longest = offer_recent(self, offset, &best, position, left), rival = {0, 0};
            if (abs(lead) < CLOSE_RIVAL)
                rival = offer_recent(self, offset, &other, position, left);
            longest = offer_listed(self, offset, &best, position, left, longest);
            if (CFS_UNLIKELY(longest.length >= LZ_LONG_MATCH || rival.length >= LZ_LONG_MATCH)) {
                bool is_recent = rank_of(best.recent, longest.distance) < LZH_RECENT;
                bool rival_wins = rival.length >= longest.length + is_recent;
                lz_match taken = rival_wins ? rival : longest;
                offset += taken.length;
                self->match_prices[offset] = best.price; /* all paths share it, so it needs no price */
                self->choices[offset] = choice_of(rival_wins ? &other : &best, taken.distance);
                settle(self, offset, taken.length);
                by_literal.price = UNREACHED;
                continue;
            }
        }

        by_literal.run_class = run_class_of(self, ++by_literal.run);
        by_match.run = by_match.run_class = 1;
        if (outlook(self, &by_match) <= outlook(self, &by_literal))
            by_literal = by_match;
        by_literal.price += self->prices->of[LZH_LITERAL_CODE][text[offset++]];
        if (self->match_prices[offset] < UNREACHED)
            settle(self, offset, self->choices[offset] % LZ_LONG_MATCH);
    }
    return by_literal.price < self->match_prices[size] ? size - by_literal.run : size;
}

/* Turn the path whose last match ends at `last` into sequences. */
static void follow_path(const lzh_parser *self, size_t last, lzh_parse *parse)
{
    parse->after = self->nodes[last].recent;
    parse->count = 0;
    for (size_t offset = last; offset; offset -= self->nodes[offset].length + run_before(self, offset))
        parse->count++;
    lzh_sequence *sequence = parse->sequences + parse->count;
    for (size_t offset = last; offset;) {
        uint32_t length = self->nodes[offset].length, run = (uint32_t)run_before(self, offset);
        uint32_t distance = self->nodes[offset].recent.distances[0];
        offset -= length + run;
        unsigned length_class = class_of(lzh_length_classes, LZH_LENGTH_CLASSES, length);
        *--sequence = (lzh_sequence){
            .run = run,
            .length = length,
            .command = (uint16_t)(run_class_of(self, run) * LZH_LENGTH_CLASSES + length_class),
            .source = (uint8_t)rank_of(&self->nodes[offset].recent, distance),
        };
        if (sequence->source == LZH_RECENT)
            spell_out(sequence, distance, parse->start + offset + run);
    }
}

void lzh_find_parse(lzh_parser *self, const lzh_prices *prices, lzh_parse *parse)
{
    set_prices(self, prices);
    follow_path(self, find_path(self, parse), parse);
}
