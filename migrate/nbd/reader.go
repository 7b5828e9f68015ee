package nbd

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"syscall"
)

// Allocation is the metadata context in which the flag Zero marks what reads as zeroes.
const Allocation = "base:allocation"

// The flags of a Range.
const (
	// Dirty is that of a context that BitmapContext names.
	Dirty = 1 << 0
	Zero  = 1 << 1
)

// BitmapContext returns the metadata context of a dirty bitmap that QEMU exports.
func BitmapContext(bitmap string) string { return "qemu:dirty-bitmap:" + bitmap }

// A Range is a part of an export that has one status.
type Range struct {
	Length, Flags uint32
}

// A Reader reads an export, and its status in one metadata context. One goroutine may use it, and any may close it.
type Reader struct {
	conn    net.Conn
	replies *bufio.Reader
	size    int64
	handles uint64
}

// NewReader opens the named export, and takes over conn.
func NewReader(conn net.Conn, name, context string) (*Reader, error) {
	size, err := negotiateStatus(conn, name, context)
	if err != nil {
		conn.Close()
		return nil, fmt.Errorf("open NBD export %q: %w", name, err)
	}
	return &Reader{conn: conn, replies: bufio.NewReader(conn), size: size}, nil
}

func negotiateStatus(conn net.Conn, name, context string) (size int64, err error) {
	if err := answerGreeting(conn); err != nil {
		return 0, err
	}
	if _, err := askFor(conn, optionStructured, nil); err != nil {
		return 0, err
	}
	answers, err := askFor(conn, optionSetContext, slices.Concat(counted(name), encode(uint32(1)), counted(context)))
	if err != nil {
		return 0, err
	}
	if len(answers[replyContext]) != 1 {
		return 0, fmt.Errorf("it does not have %s", context)
	}
	return openExport(conn, name)
}

// Size returns the export's size.
func (r *Reader) Size() int64 { return r.size }

// Close ends the connection.
func (r *Reader) Close() {
	// The connection closes whether or not the server hears this.
	_, _ = r.conn.Write(encode(request{Magic: magicRequest, Command: commandDisconnect}))
	r.conn.Close()
}

// Read fills data.
func (r *Reader) Read(offset int64, data []byte) error {
	for piece := range slices.Chunk(data, maxWrite) {
		if err := r.readPiece(offset, piece); err != nil {
			return err
		}
		offset += int64(len(piece))
	}
	return nil
}

func (r *Reader) readPiece(offset int64, data []byte) error {
	var filled int64
	err := r.call(commandRead, offset, int64(len(data)), func(kind uint16, payload *io.LimitedReader) error {
		at, err := read[uint64](payload)
		length := payload.N
		if kind == chunkHole && err == nil {
			var hole uint32
			hole, err = read[uint32](payload)
			length = int64(hole)
		}
		from := int64(at) - offset
		if err != nil || from < 0 || from > int64(len(data))-length || kind != chunkData && kind != chunkHole {
			return errors.Join(err, errProtocol)
		}
		filled += length
		if kind == chunkHole {
			clear(data[from:][:length])
			return nil
		}
		_, err = io.ReadFull(payload, data[from:][:length])
		return err
	})
	if err == nil && filled != int64(len(data)) {
		return errProtocol
	}
	return err
}

// Status describes the export from an offset on. The ranges cover at least one byte, and at most length.
func (r *Reader) Status(offset, length int64) (ranges []Range, err error) {
	length = min(length, maxStatus)
	left := length
	err = r.call(commandBlockStatus, offset, length, func(kind uint16, payload *io.LimitedReader) error {
		if _, err := read[uint32](payload); err != nil || kind != chunkStatus {
			return errors.Join(err, errProtocol)
		}
		for payload.N > 0 && left > 0 {
			next, err := read[Range](payload)
			if err != nil || next.Length == 0 {
				return errors.Join(err, errProtocol)
			}
			next.Length = uint32(min(int64(next.Length), left))
			left -= int64(next.Length)
			ranges = append(ranges, next)
		}
		return nil
	})
	if err == nil && len(ranges) == 0 {
		return nil, errProtocol
	}
	return ranges, err
}

// call makes a request, and passes on the chunks of its reply. Any failure ends the connection.
func (r *Reader) call(command uint16, offset, length int64, take func(uint16, *io.LimitedReader) error) (err error) {
	r.handles++
	_, err = r.conn.Write(encode(request{magicRequest, 0, command, r.handles, uint64(offset), uint32(length)}))
	for isDone := false; err == nil && !isDone; {
		isDone, err = r.receiveChunk(take)
	}
	if err != nil {
		r.conn.Close()
	}
	return err
}

func (r *Reader) receiveChunk(take func(uint16, *io.LimitedReader) error) (isLast bool, err error) {
	header, err := read[chunk](r.replies)
	if err != nil {
		return false, err
	}
	if header.Magic != magicChunk || header.Handle != r.handles || header.Length > 2*maxWrite {
		return false, errProtocol
	}
	payload := &io.LimitedReader{R: r.replies, N: int64(header.Length)}
	if header.Kind&chunkError != 0 {
		errno, err := read[uint32](payload)
		return true, errors.Join(err, syscall.Errno(errno))
	}
	if header.Kind != chunkNone {
		if err := take(header.Kind, payload); err != nil {
			return false, err
		}
	}
	_, err = io.Copy(io.Discard, payload)
	return header.Flags&chunkDone != 0, err
}
