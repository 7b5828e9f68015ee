package nbd

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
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
	isSerial  bool

	mu       sync.Mutex
	answered sync.Cond
	inFlight []request
	// reading is where the answer to a read goes. No other request is in flight during a read.
	reading []byte
	err     error
}

// NewClient opens the named export, and takes over conn.
func NewClient(conn net.Conn, name string) (*Client, error) { return NewTLSClient(conn, nil, name) }

// NewTLSClient is NewClient for a server that wants TLS, unless config is nil.
func NewTLSClient(conn net.Conn, config *tls.Config, name string) (*Client, error) {
	c := &Client{conn: conn}
	c.answered.L = &c.mu
	if err := c.negotiate(config, name); err != nil {
		conn.Close()
		return nil, fmt.Errorf("open NBD export %q: %w", name, err)
	}
	go c.receive()
	return c, nil
}

func (c *Client) negotiate(config *tls.Config, name string) (err error) {
	if err := answerGreeting(c.conn); err != nil {
		return err
	}
	if config != nil {
		if _, err := askFor(c.conn, optionStartTLS, nil); err != nil {
			return err
		}
		c.conn = tls.Client(c.conn, config)
	}
	c.size, err = openExport(c.conn, name)
	return err
}

// Serialize has the client wait for each answer, for a server that cannot take several requests at once.
func (c *Client) Serialize() { c.isSerial = true }

// Size returns the export's size.
func (c *Client) Size() int64 { return c.size }

func (c *Client) receive() {
	for {
		answer, err := read[reply](c.conn)
		switch {
		case err != nil:
		case answer.Magic != magicReply:
			err = errProtocol
		case answer.Errno != 0:
			err = syscall.Errno(answer.Errno)
		default:
			_, err = io.ReadFull(c.conn, c.takeReading())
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

func (c *Client) takeReading() []byte {
	c.mu.Lock()
	defer c.mu.Unlock()
	data := c.reading
	c.reading = nil
	return data
}

func (c *Client) isIdle() bool { return len(c.inFlight) == 0 }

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
		if len(c.inFlight) == maxInFlight || c.isSerial && !c.isIdle() || slices.ContainsFunc(c.inFlight, overlaps) {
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
		// This waits for the receiver's error, which names the first cause.
		return c.await(func() bool { return false })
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

// Read fills data with what the export holds once all that was written has been done.
func (c *Client) Read(offset int64, data []byte) error {
	if len(data) > maxWrite {
		return errors.New("an NBD read is over the limit")
	}
	if err := c.await(c.isIdle); err != nil {
		return err
	}
	c.mu.Lock()
	c.reading = data
	c.mu.Unlock()
	if err := c.submit(commandRead, offset, int64(len(data)), nil); err != nil {
		return err
	}
	return c.await(c.isIdle)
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
	if err := c.await(c.isIdle); err != nil {
		return err
	}
	if err := c.submit(commandFlush, 0, 0, nil); err != nil {
		return err
	}
	return c.await(c.isIdle)
}

// Disconnect tells the server that the client is done, and closes the connection.
func (c *Client) Disconnect() {
	// The connection closes whether or not the server hears this.
	_, _ = c.conn.Write(encode(request{Magic: magicRequest, Command: commandDisconnect}))
	c.conn.Close()
}
