#include "picture.h"

#include "frame.h"

bool picture_allocate(picture *self, size_t size)
{
    size_t channels = self->format.channels, row = (self->row + channels - 1) / channels;
    size_t end = self->origin + picture_samples(self->format, size);
    size_t count =
        end / self->row * row + (end % self->row + channels - 1) / channels - self->origin / channels;
    size_t each = PLANE_MARGIN + count;
    uint16_t *memory = malloc(((channels + 1) * each + PIXEL_VALUES) * sizeof *memory);
    if (!memory)
        return false;
    memset(memory, 0, (channels + 1) * each * sizeof *memory);
    self->errors = memory + PLANE_MARGIN;
    for (size_t i = 0; i < channels; i++)
        self->planes[i] = (plane){.pixels = self->errors + (i + 1) * each, .count = count, .row = row};
    self->palette = memory + (channels + 1) * each;
    return true;
}

void picture_free(picture *self)
{
    if (self->errors)
        free(self->errors - PLANE_MARGIN);
    self->errors = NULL;
}

/* Copy each sample from `src` to its plane or, if `src` is NULL, from its plane to `dst`.
 * `width` is the format's, as a constant. */
CFS_INLINE void move_samples(picture *self, const uint8_t *src, uint8_t *dst, size_t size, unsigned width)
{
    sample_format format = self->format;
    size_t channels = format.channels, left = picture_samples(format, size), at = format.lead;
    uint32_t flip = format.is_signed ? top_bit(format) : 0;
    for (size_t column = self->origin, pixel = 0; left; column = 0) {
        /* Rows of whole pixels follow one another with no gap, and so can be taken as one. */
        size_t count = self->row % channels ? min_size(left, self->row - column) : left;
        for (size_t first = 0; first < min_size(channels, count); first++) {
            size_t place = column % channels + first, many = (count - first + channels - 1) / channels;
            uint16_t *pixels = self->planes[place % channels].pixels + pixel + place / channels;
            for (size_t i = 0; i < many; i++) {
                size_t offset = at + (first + i * channels) * width;
                if (dst)
                    store_sample(dst + offset, pixels[i] ^ flip, width, format.big_endian);
                else
                    pixels[i] = (uint16_t)(load_sample(src + offset, width, format.big_endian) ^ flip);
            }
        }
        pixel += self->planes[0].row - column / channels;
        at += count * width;
        left -= count;
    }
}

void picture_split(picture *self, const uint8_t *src, size_t size)
{
    if (self->format.width == 1)
        move_samples(self, src, NULL, size, 1);
    else
        move_samples(self, src, NULL, size, 2);
}

/* Add `sign` times what a plane borrows. The planes before it must hold their own values. */
static void lend(picture *self, size_t channel, int sign)
{
    const int weights[REFERENCES] = {self->weights[channel][0], self->weights[channel][1]};
    const uint16_t *one = self->planes[channel - 1].pixels,
                   *two = self->planes[channel - 1 - (channel > 1)].pixels;
    uint16_t *pixels = self->planes[channel].pixels;
    for (size_t i = 0, count = self->planes[0].count; i < count; i++)
        pixels[i] = (uint16_t)(pixels[i] + sign * borrowed(weights, one[i], two[i]));
}

void picture_subtract(picture *self)
{
    for (size_t channel = self->format.channels - 1; channel > 0; channel--)
        lend(self, channel, -1);
}

void picture_join(picture *self, uint8_t *dst, size_t size)
{
    for (size_t channel = 1; channel < self->format.channels; channel++)
        lend(self, channel, 1);
    for (size_t channel = 0; self->palette_size && channel < self->format.channels; channel++) {
        uint16_t *pixels = self->planes[channel].pixels;
        for (size_t i = 0; i < self->planes[0].count; i++)
            pixels[i] = self->palette[min_size(pixels[i], self->palette_size - 1)];
    }
    if (self->format.width == 1)
        move_samples(self, NULL, dst, size, 1);
    else
        move_samples(self, NULL, dst, size, 2);
}

/* Each value is given by how its gap from the one before differs from the last gap: one bit if they are even.
 */
static void put_palette(const picture *self, bit_writer *out)
{
    put_gamma(out, (uint32_t)self->palette_size + 1);
    for (int i = 0, value = -1, gap = 1; i < (int)self->palette_size; value = self->palette[i++]) {
        put_gamma(out, fold_sign(self->palette[i] - value - gap) + 1);
        gap = self->palette[i] - value;
    }
}

static bool get_palette(picture *self, bit_reader *in)
{
    self->palette_size = get_gamma(in) - 1;
    int64_t value = -1, gap = 1;
    for (size_t i = 0; i < self->palette_size; i++) {
        gap += unfold_sign(get_gamma(in) - 1);
        value += gap;
        if (gap < 1 || value >= PIXEL_VALUES)
            return false;
        self->palette[i] = (uint16_t)value;
    }
    return true;
}

static size_t tail_of(sample_format format, size_t size)
{
    return format.lead + picture_samples(format, size) * format.width;
}

void picture_put_header(const picture *self, const uint8_t *src, size_t size, bit_writer *out)
{
    size_t tail = tail_of(self->format, size);
    put_sample_format(out, self->format);
    put_gamma(out, (uint32_t)self->row);
    put_gamma(out, (uint32_t)self->origin + 1);
    put_bytes(out, src, self->format.lead);
    put_bytes(out, src + tail, size - tail);
    for (size_t channel = 0; channel < self->format.channels; channel++) {
        const predictor *by = &self->planes[channel].predictor;
        bits_put(out, by->is_median, 1);
        for (size_t i = 0; !by->is_median && i < TAPS; i++)
            bits_put(out, (uint32_t)(by->taps[i] - LEAST_TAP), TAP_BITS);
        for (size_t i = 0; i < min_size(channel, REFERENCES); i++)
            bits_put(out, (uint32_t)(self->weights[channel][i] - LEAST_WEIGHT), WEIGHT_BITS);
    }
    put_palette(self, out);
}

int picture_get_header(picture *self, bit_reader *in, uint8_t *dst, size_t size)
{
    sample_format format = get_sample_format(in);
    *self = (picture){.format = format, .row = get_gamma(in)};
    self->origin = get_gamma(in) - 1;
    if (format.width > PICTURE_MAX_WIDTH || format.channels > MAX_PLANES || format.lead > size ||
        self->row < 2 * format.channels || self->row > CFS_MAX_INPUT || self->origin >= self->row)
        return CFS_MALFORMED;
    if (!picture_allocate(self, size))
        return CFS_NO_MEMORY;
    size_t tail = tail_of(format, size);
    get_bytes(in, dst, format.lead);
    get_bytes(in, dst + tail, size - tail);
    for (size_t channel = 0; channel < format.channels; channel++) {
        predictor *by = &self->planes[channel].predictor;
        by->is_median = bits_get(in, 1);
        for (size_t i = 0; !by->is_median && i < TAPS; i++)
            by->taps[i] = (int)bits_get(in, TAP_BITS) + LEAST_TAP;
        for (size_t i = 0; i < min_size(channel, REFERENCES); i++)
            self->weights[channel][i] = (int)bits_get(in, WEIGHT_BITS) + LEAST_WEIGHT;
    }
    return get_palette(self, in) && !bits_overran(in) ? 0 : CFS_MALFORMED;
}
