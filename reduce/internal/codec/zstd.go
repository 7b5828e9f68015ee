package codec

import (
	"io"
	"sync"

	"github.com/klauspost/compress/zstd"
)

const (
	zstdWindow     = 8 << 20
	maxZstdWindow  = 16 << 20
	zstdDictionary = 1
)

// zstdTables has the size of an encoder's tables at each level.
var zstdTables = [...]int64{1: 1 << 20, 2: 2 << 20, 3: 5 << 20, 4: 35 << 20}

func (c *Compressor) zstdEncoder(level int, hasDictionary bool) (_ *zstd.Encoder, err error) {
	t := c.tablesFor(tableKind{Zstd, uint8(level), hasDictionary})
	if t.zstd == nil {
		t.zstd, err = zstd.NewWriter(nil,
			zstd.WithEncoderLevel(zstd.EncoderLevel(level)), zstd.WithEncoderConcurrency(1),
			zstd.WithEncoderCRC(false), zstd.WithWindowSize(zstdWindow), zstd.WithLowerEncoderMem(true))
	}
	return t.zstd, err
}

func packZstd(c *Compressor, level int, dictionary, plain []byte) ([]byte, error) {
	encoder, err := c.zstdEncoder(level, len(dictionary) > 0)
	if err != nil {
		return nil, err
	}
	if len(dictionary) == 0 {
		c.packed = encoder.EncodeAll(plain, c.packed[:0])
		return c.packed, nil
	}
	// After a reset, EncodeAll would index the dictionary a second time.
	return packStream(plain, func(w io.Writer) (*zstd.Encoder, error) {
		return encoder, encoder.ResetWithOptions(w, zstd.WithEncoderDictRaw(zstdDictionary, dictionary))
	})
}

func newZstdDecoder(options ...zstd.DOption) (*zstd.Decoder, error) {
	options = append(options, zstd.WithDecodeAllCapLimit(true), zstd.WithDecoderMaxMemory(maxZstdWindow))
	return zstd.NewReader(nil, options...)
}

var sharedZstdDecoder = sync.OnceValues(func() (*zstd.Decoder, error) { return newZstdDecoder() })

func unpackZstd(dictionary, packed, room []byte) ([]byte, error) {
	decoder, err := sharedZstdDecoder()
	if len(dictionary) > 0 {
		withDictionary := zstd.WithDecoderDictRaw(zstdDictionary, dictionary)
		decoder, err = newZstdDecoder(withDictionary, zstd.WithDecoderConcurrency(1))
		if err == nil {
			defer decoder.Close()
		}
	}
	if err != nil {
		return nil, err
	}
	return decoder.DecodeAll(packed, room[:0])
}
