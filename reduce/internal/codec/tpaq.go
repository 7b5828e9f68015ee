package codec

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"runtime"
	"slices"

	"github.com/flanglet/kanzi-go/v2/bitstream"
	"github.com/flanglet/kanzi-go/v2/entropy"

	"handoff/reduce/internal/format"
)

// A segment in a TPAQ mode opens with three varints: its level, and the sizes of the bytes
// that removeRepeats kept and of its list. Then comes kanzi's binary code of those two.

// A tpaqLevel is part of the format, so stored overlays depend on each of these values.
type tpaqLevel struct {
	model string
	// kanzi sizes the model's tables by these two.
	window, mixers uint
	leastRepeat    int
	// learnsDictionary means that the model first sees the dictionary, which takes as long as coding it would.
	learnsDictionary bool
	// modelSize is the memory that kanzi allocates for these values.
	modelSize int64
}

// Larger models gain 1%, and few of them would fit in the memory limit.
var tpaqLevels = [...]tpaqLevel{
	1: {model: "TPAQ", window: 2 << 20, mixers: 64 << 10, leastRepeat: 32, modelSize: 40 << 20},
	2: {
		model: "TPAQX", window: 2 << 20, mixers: 64 << 10, leastRepeat: 64, modelSize: 104 << 20,
		learnsDictionary: true,
	},
}

const (
	kanziFormat  = 7
	kanziBuffers = 64 << 10
)

// MaxDecoding is the most segments that a decoder works on at once. No more are ever in flight, unless they are small.
const MaxDecoding = 16

// tpaqTurns has a token for each model that decoders are using. More models would only share the same cores.
var tpaqTurns = make(chan struct{}, min(runtime.GOMAXPROCS(0), MaxDecoding))

// TPAQDecoders returns how many segments in TPAQ this host unpacks at once, within so much memory.
func TPAQDecoders(memory int64) int {
	const usualSegment = 1 << 20
	each := tpaqLevels[len(tpaqLevels)-1].memoryFor(usualSegment, usualSegment)
	return int(min(int64(cap(tpaqTurns)), memory/each))
}

// tpaqLevelOf returns the largest level for a segment that names none.
func tpaqLevelOf(packed []byte) tpaqLevel {
	level, _ := binary.Uvarint(packed)
	if level == 0 || level >= uint64(len(tpaqLevels)) {
		return tpaqLevels[len(tpaqLevels)-1]
	}
	return tpaqLevels[level]
}

// memoryFor is the most that either end takes for a segment.
func (l tpaqLevel) memoryFor(dictionary, plain int64) int64 {
	const repeatTables = 2 * 4 << repeatSlotBits
	return l.modelSize + repeatTables + 2*dictionary + 6*plain
}

func (l tpaqLevel) newModel(dictionary []byte) (*entropy.TPAQPredictor, error) {
	options := map[string]any{
		"entropy": l.model, "bsVersion": uint(kanziFormat), "blockSize": l.window, "size": l.mixers,
	}
	model, err := entropy.NewTPAQPredictor(&options)
	if err != nil || !l.learnsDictionary {
		return model, err
	}
	_, kept := removeRepeats(dictionary, 0, l.leastRepeat)
	for _, b := range kept {
		for bit := 7; bit >= 0; bit-- {
			model.Update(b >> bit & 1)
		}
	}
	return model, nil
}

type closingBuffer struct{ bytes.Buffer }

func (*closingBuffer) Close() error { return nil }

func packTPAQ(_ *Compressor, level int, dictionary, plain []byte) ([]byte, error) {
	model, err := tpaqLevels[level].newModel(dictionary)
	if err != nil {
		return nil, err
	}
	repeats, kept := removeRepeats(slices.Concat(dictionary, plain), len(dictionary), tpaqLevels[level].leastRepeat)
	var packed closingBuffer
	for _, number := range []int{level, len(kept), len(repeats)} {
		packed.Write(binary.AppendUvarint(nil, uint64(number)))
	}
	stream, err := bitstream.NewDefaultOutputBitStream(&packed, kanziBuffers)
	if err != nil {
		return nil, err
	}
	encoder, err := entropy.NewBinaryEntropyEncoder(stream, model)
	if err != nil {
		return nil, err
	}
	_, err = encoder.Write(append(kept, repeats...))
	encoder.Dispose()
	err = errors.Join(err, stream.Close())
	return packed.Bytes(), err
}

func unpackTPAQ(dictionary, packed, room []byte) ([]byte, error) {
	opening := &format.Reader{Rest: packed}
	level := opening.Unsigned(uint64(len(tpaqLevels) - 1))
	keptSize := opening.Unsigned(uint64(len(room)))
	listSize := opening.Unsigned(uint64(len(room)))
	if opening.Failed || level == 0 {
		return nil, format.ErrMalformed
	}
	both := make([]byte, keptSize+listSize)
	if err := tpaqLevels[level].decode(dictionary, opening.Rest, both); err != nil {
		return nil, err
	}
	return room, restoreRepeats(dictionary, both[keptSize:], both[:keptSize], room)
}

func (l tpaqLevel) decode(dictionary, code, into []byte) (err error) {
	tpaqTurns <- struct{}{}
	defer func() { <-tpaqTurns }()
	// kanzi's streams panic at their end.
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%v", cause)
		}
	}()
	model, err := l.newModel(dictionary)
	if err != nil {
		return err
	}
	stream, err := bitstream.NewDefaultInputBitStream(io.NopCloser(bytes.NewReader(code)), kanziBuffers)
	if err != nil {
		return err
	}
	decoder, err := entropy.NewBinaryEntropyDecoder(stream, model)
	if err != nil {
		return err
	}
	_, err = decoder.Read(into)
	return err
}
