package reduce

import (
	"context"
	"fmt"
	"sync"

	"github.com/klauspost/compress/s2"
	"github.com/klauspost/compress/zstd"
)

type codec struct {
	name   string
	levels uint8
	pack   func(c *core, level int, plain []byte) ([]byte, error)
	// unpack must not produce more than size bytes.
	unpack func(packed []byte, size int) ([]byte, error)
}

var codecs = [...]codec{
	None: {"none", 0, packNone, unpackNone},
	S2:   {"s2", 0, packS2, unpackS2},
	Zstd: {"zstd", 4, packZstd, unpackZstd},
}

// Cores is a number of compressors that encoders take turns to use. Sharing it
// bounds CPU and memory however many encoders run.
type Cores struct{ idle chan *core }

// A core keeps a compressor's tables from one segment to the next.
type core struct {
	zstd      *zstd.Encoder
	zstdLevel int
}

// NewCores returns count compressors.
func NewCores(count int) *Cores {
	c := &Cores{make(chan *core, count)}
	for range count {
		c.idle <- &core{}
	}
	return c
}

func (c *Cores) take(ctx context.Context) (*core, error) {
	select {
	case idle := <-c.idle:
		return idle, nil
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

// pack falls back to no compression where that is smaller.
func (c *core) pack(mode Mode, plain []byte) (*frame, error) {
	packed, err := codecs[mode.Codec].pack(c, int(mode.Level), plain)
	if err != nil {
		return nil, fmt.Errorf("compress with %s: %w", mode, err)
	}
	if len(packed) > len(plain) {
		return c.pack(Mode{}, plain)
	}
	return &frame{header{Mode: mode, PlainSize: uint32(len(plain))}, packed}, nil
}

func (f *frame) unpack() ([]byte, error) {
	if int(f.Mode.Codec) >= len(codecs) {
		return nil, fmt.Errorf("%w: unknown mode %s", errMalformed, f.Mode)
	}
	plain, err := codecs[f.Mode.Codec].unpack(f.packed, int(f.PlainSize))
	if err == nil && len(plain) != int(f.PlainSize) {
		err = fmt.Errorf("%d bytes, not %d", len(plain), f.PlainSize)
	}
	if err != nil {
		return nil, fmt.Errorf("%w: decompress %s: %w", errMalformed, f.Mode, err)
	}
	return plain, nil
}

func packNone(_ *core, _ int, plain []byte) ([]byte, error) { return plain, nil }

func unpackNone(packed []byte, _ int) ([]byte, error) { return packed, nil }

func packS2(_ *core, _ int, plain []byte) ([]byte, error) { return s2.Encode(nil, plain), nil }

func unpackS2(packed []byte, size int) ([]byte, error) {
	if stated, err := s2.DecodedLen(packed); err != nil || stated != size {
		return nil, s2.ErrCorrupt
	}
	return s2.Decode(nil, packed)
}

func packZstd(c *core, level int, plain []byte) (_ []byte, err error) {
	if c.zstd == nil || c.zstdLevel != level {
		c.zstdLevel = level
		c.zstd, err = zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.EncoderLevel(level)),
			zstd.WithEncoderConcurrency(1), zstd.WithEncoderCRC(false), zstd.WithWindowSize(maxContent))
		if err != nil {
			return nil, err
		}
	}
	return c.zstd.EncodeAll(plain, make([]byte, 0, len(plain)/2)), nil
}

var zstdDecoder = sync.OnceValues(func() (*zstd.Decoder, error) {
	return zstd.NewReader(nil, zstd.WithDecodeAllCapLimit(true), zstd.WithDecoderMaxMemory(2*maxPlain))
})

func unpackZstd(packed []byte, size int) ([]byte, error) {
	decoder, err := zstdDecoder()
	if err != nil {
		return nil, err
	}
	return decoder.DecodeAll(packed, make([]byte, 0, size))
}
