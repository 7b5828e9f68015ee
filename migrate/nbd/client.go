package nbd

import (
	"bytes"
	"fmt"
	"net"
	"slices"
	"sync"
	"syscall"
)

const (
	maxInFlight = 16
	// flushEvery keeps the last flush short, for the guest waits on that one.
	flushEvery = 8 << 20
)

// A Client writes to an export without waiting for each answer. A failure shows
// in a later call, and at the latest in Flush. One goroutine may use it.
type Client struct {
	conn      net.Conn
	size      int64
	handles   uint64
	unflushed int

	mu       sync.Mutex
	answered sync.Cond
	inFlight []request
	err      error
}

// NewClient opens the named export, and takes over conn.
func NewClient(conn net.Conn, name string) (*Client, error) {
	c := &Client{conn: conn}
	c.answered.L = &c.mu
	if err := c.negotiate(name); err != nil {
		conn.Close()
		return nil, fmt.Errorf("open NBD export %q: %w", name, err)
	}
	go c.receive()
	return c, nil
}

func (c *Client) negotiate(name string) error {
	hello, err := read[greeting](c.conn)
	if err != nil {
		return err
	}
	if hello.Server != magicServer || hello.Option != magicOption {
		return errProtocol
	}
	data := slices.Concat(encode(uint32(len(name))), []byte(name), []byte{0, 0})
	ask := slices.Concat(encode(uint32(fixedNewstyle)), encode(option{magicOption, optionGo, uint32(len(data))}), data)
	if _, err := c.conn.Write(ask); err != nil {
		return err
	}
	for range maxOptions {
		answer, err := read[optionReply](c.conn)
		if err != nil {
			return err
		}
		data, err := readOptionData(c.conn, answer.Length)
		switch {
		case err != nil || answer.Kind == replyAck:
			return err
		case answer.Kind&replyError != 0:
			return fmt.Errorf("refused: %q", data)
		}
		if info, err := read[exportInfo](bytes.NewReader(data)); err == nil && info.Kind == infoExport {
			c.size = int64(info.Size)
		}
	}
	return errProtocol
}

// Size returns the export's size.
func (c *Client) Size() int64 { return c.size }

func (c *Client) receive() {
	for {
		answer, err := read[reply](c.conn)
		if err == nil && answer.Magic != magicReply {
			err = errProtocol
		} else if err == nil && answer.Errno != 0 {
			err = syscall.Errno(answer.Errno)
		}
		c.mu.Lock()
		c.inFlight = slices.DeleteFunc(c.inFlight, func(r request) bool { return r.Handle == answer.Handle })
		c.err = err
		c.answered.Broadcast()
		c.mu.Unlock()
		if err != nil {
			c.conn.Close()
			return
		}
	}
}

// await returns the client's error, or nil once ready holds.
func (c *Client) await(ready func() bool) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	for c.err == nil && !ready() {
		c.answered.Wait()
	}
	return c.err
}

func (c *Client) submit(command uint16, offset, length int64, data []byte) error {
	c.handles++
	r := request{magicRequest, 0, command, c.handles, uint64(offset), uint32(length)}
	// The server may reorder what is in flight, so none of that may overlap.
	overlaps := func(o request) bool {
		return o.Offset < r.Offset+uint64(r.Length) && r.Offset < o.Offset+uint64(o.Length)
	}
	err := c.await(func() bool {
		if len(c.inFlight) == maxInFlight || slices.ContainsFunc(c.inFlight, overlaps) {
			return false
		}
		c.inFlight = append(c.inFlight, r)
		return true
	})
	if err != nil {
		return err
	}
	buffers := net.Buffers{encode(r), data}
	if _, err := buffers.WriteTo(c.conn); err != nil {
		c.conn.Close()
		return c.await(func() bool { return false }) // This waits for the receiver's error, which names the first cause.
	}
	return nil
}

func (c *Client) Write(offset int64, data []byte) error {
	for piece := range slices.Chunk(data, maxWrite) {
		if err := c.submit(commandWrite, offset, int64(len(piece)), piece); err != nil {
			return err
		}
		offset += int64(len(piece))
	}
	c.unflushed += len(data)
	if c.unflushed < flushEvery {
		return nil
	}
	c.unflushed = 0
	return c.submit(commandFlush, 0, 0, nil)
}

// Zero lets the server make a hole.
func (c *Client) Zero(offset, length int64) error {
	for end := offset + length; offset < end; offset += maxZero {
		if err := c.submit(commandWriteZeroes, offset, min(end-offset, maxZero), nil); err != nil {
			return err
		}
	}
	return nil
}

// Flush returns once all that was written is durable.
func (c *Client) Flush() error {
	idle := func() bool { return len(c.inFlight) == 0 }
	if err := c.await(idle); err != nil {
		return err
	}
	if err := c.submit(commandFlush, 0, 0, nil); err != nil {
		return err
	}
	return c.await(idle)
}

// Disconnect takes leave of the server.
func (c *Client) Disconnect() {
	// The connection closes whether or not the server hears this.
	_, _ = c.conn.Write(encode(request{Magic: magicRequest, Command: commandDisconnect}))
	c.conn.Close()
}
