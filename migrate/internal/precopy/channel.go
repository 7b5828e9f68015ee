package precopy

import (
	"bufio"
	"bytes"
	"compress/zlib"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/klauspost/compress/zstd"
	"golang.org/x/sync/errgroup"

	"handoff/internal/syncx"
	"handoff/migrate/internal/qemustream"
)

const (
	channelMagic   = "\x11\x22\x33\x44"
	channelVersion = 1
	greetingSize   = 64

	packetPages = 128
	// A compressor may make noise a little longer.
	maxPayload = 2 * packetPages * pageSize

	packetSync        = 1
	packetZlib        = 1 << 1
	packetZstd        = 2 << 1
	packetDeviceState = 32 << 1
)

// MagicSize is how much of a connection IsChannel needs.
const MagicSize = len(channelMagic)

// IsChannel reports whether a connection that begins so is a multifd channel.
func IsChannel(start []byte) bool { return string(start) == channelMagic }

// A channelSet keeps the channels in step with the main stream. QEMU sends a page at most once
// between two syncs, so only the order across a sync matters.
type channelSet struct {
	count   int
	readers errgroup.Group
	// A channel at a sync sends on arrived, and then receives from released. Neither is closed.
	arrived, released chan struct{}
	// draining is set once syncs no longer count.
	draining *syncx.Latch
	// broken ends when any channel does.
	broken    context.Context
	noteBreak context.CancelCauseFunc
}

func startChannels(connections []io.Reader, out *output) *channelSet {
	s := &channelSet{
		count:    len(connections),
		arrived:  make(chan struct{}),
		released: make(chan struct{}),
		draining: syncx.NewLatch(),
	}
	s.broken, s.noteBreak = context.WithCancelCause(context.Background())
	for _, connection := range connections {
		s.readers.Go(func() error {
			c := &channel{in: bufio.NewReaderSize(connection, bufferSize), out: out}
			err := c.read(s.awaitSync)
			s.noteBreak(err)
			_, _ = io.Copy(io.Discard, connection) // QEMU must not be left waiting to write.
			if errors.Is(err, ErrCutShort) {
				return nil
			}
			return err
		})
	}
	return s
}

// awaitSync is a channel's side of a sync.
func (s *channelSet) awaitSync() {
	select {
	case s.arrived <- struct{}{}:
	case <-s.draining.Done():
	}
	select {
	case <-s.released:
	case <-s.draining.Done():
	}
}

// sync returns once every channel has written all that QEMU sent before this point.
func (s *channelSet) sync() error {
	if s.draining.IsSet() {
		return nil
	}
	for range s.count {
		select {
		case <-s.arrived:
		case <-s.broken.Done():
			return context.Cause(s.broken)
		}
	}
	for range s.count {
		s.released <- struct{}{}
	}
	return nil
}

type packetStart struct {
	Magic          [MagicSize]byte
	Version, Flags uint32
}

// A packet lists its pages that have data, and then those of zeroes.
type packet struct {
	_                      uint32
	DataPages, PayloadSize uint32
	_                      uint64
	ZeroPages              uint32
	_                      [28]byte
	Block                  [256]byte
	Offsets                [packetPages]uint64
}

type channel struct {
	in  *bufio.Reader
	out *output
	// All of a channel's packets are one compressed stream, which is flushed after each.
	compressed   bytes.Buffer
	decompressor io.Reader
	pages        [packetPages * pageSize]byte
}

// read always returns an error, since nothing marks a channel's end.
func (c *channel) read(awaitSync func()) error {
	if _, err := c.in.Discard(greetingSize); err != nil {
		return ErrCutShort
	}
	for {
		var start packetStart
		if binary.Read(c.in, binary.BigEndian, &start) != nil {
			return ErrCutShort
		}
		if err := start.check(); err != nil {
			return err
		}
		if err := c.readPages(start.Flags &^ packetSync); err != nil {
			return err
		}
		if start.Flags&packetSync != 0 {
			awaitSync()
		}
	}
}

func (s packetStart) check() error {
	switch {
	case !IsChannel(s.Magic[:]) || s.Version != channelVersion:
		return unknown("a packet of version %d", int(s.Version))
	case s.Flags&packetDeviceState != 0:
		return errors.New("QEMU sends a VFIO device's state on its channels, which Handoff cannot pass on; " +
			"migrate without --parallel")
	}
	return nil
}

func (c *channel) readPages(compression uint32) error {
	var p packet
	if binary.Read(c.in, binary.BigEndian, &p) != nil {
		return ErrCutShort
	}
	count := int(p.DataPages) + int(p.ZeroPages)
	if count > packetPages || p.PayloadSize > maxPayload {
		return unknown("a packet of %d pages", count)
	}
	if count == 0 {
		return nil
	}
	data := c.pages[:p.DataPages*pageSize]
	if err := c.readPayload(data, compression, int64(p.PayloadSize)); err != nil {
		return err
	}
	records, zero := make([]pageRecord, count), []byte{0}
	for i, offset := range p.Offsets[:count] {
		records[i] = pageRecord{offset | qemustream.FlagZero, zero}
		if i < int(p.DataPages) {
			records[i] = pageRecord{offset | qemustream.FlagPage, data[i*pageSize:][:pageSize]}
		}
	}
	block, _, _ := bytes.Cut(p.Block[:], []byte{0})
	return c.out.writePages(string(block), records...)
}

func (c *channel) readPayload(data []byte, compression uint32, size int64) error {
	if compression == 0 || len(data) == 0 {
		if _, err := io.ReadFull(c.in, data); err != nil {
			return ErrCutShort
		}
		return nil
	}
	if _, err := io.CopyN(&c.compressed, c.in, size); err != nil {
		return ErrCutShort
	}
	err := c.startDecompressor(compression)
	if err == nil {
		_, err = io.ReadFull(c.decompressor, data)
	}
	if err != nil {
		return fmt.Errorf("decompress a channel of QEMU's: %w", err)
	}
	return nil
}

func (c *channel) startDecompressor(compression uint32) (err error) {
	switch {
	case c.decompressor != nil:
	case compression == packetZlib:
		c.decompressor, err = zlib.NewReader(&c.compressed)
	case compression == packetZstd:
		// zstd would take a bytes.Buffer for the whole stream, so its type is hidden. With a concurrency
		// of 1 it reads no further than it must, and starts no goroutine.
		c.decompressor, err = zstd.NewReader(struct{ io.Reader }{&c.compressed}, zstd.WithDecoderConcurrency(1))
	default:
		err = unknown("compression method %d", int(compression>>1))
	}
	return err
}
