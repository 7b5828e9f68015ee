package reduce

import (
	"cmp"
	"context"
	"errors"
	"io"
	"sync"
)

// ErrBaseChanged means that an archive needs a block that its base no longer has.
var ErrBaseChanged = errors.New("the base has changed since it was indexed")

// An Archive is segments with nobody at the other end, as in a file.
type Archive struct {
	Common
	Spill Spill
}

type duplex struct {
	io.Reader
	io.Writer
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(data []byte) (int, error) { return f(data) }

// Pack writes to w the segments for what produce writes.
func (a Archive) Pack(ctx context.Context, w io.Writer, cores *Cores, tuning Tuning, produce func(*Encoder) error) (Stats, error) {
	acknowledgements, acknowledge := io.Pipe()
	requests, never := io.Pipe()
	store := writerFunc(func(segment []byte) (int, error) {
		n, err := w.Write(segment)
		if err == nil {
			_, err = acknowledge.Write(make([]byte, 4))
		}
		return n, err
	})
	tuning.Queue = MaxSegment
	encoder := NewEncoder(ctx, Wire{duplex{acknowledgements, store}, duplex{requests, io.Discard}}, a.Common, a.Spill, cores, tuning)
	encoder.patient = true
	var running sync.WaitGroup
	running.Go(func() { _ = encoder.Run() }) // its writers get its error
	err := cmp.Or(produce(encoder), encoder.Sync())
	acknowledge.Close()
	never.Close()
	running.Wait()
	return encoder.Stats(), err
}

// Unpack gives sink the writes of the segments in r.
func (a Archive) Unpack(r io.Reader, sink Sink) error {
	refuse := writerFunc(func([]byte) (int, error) { return 0, ErrBaseChanged })
	return Decode(Wire{duplex{r, io.Discard}, duplex{r, refuse}}, a.Common, a.Spill, sink)
}
