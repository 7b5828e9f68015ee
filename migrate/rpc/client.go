package rpc

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"time"
)

// A Client is a connection to libvirtd. libvirtd ends an unfinished incoming
// migration when the connection that prepared it closes.
type Client struct {
	socket  net.Conn
	conn    *Conn
	ctx     context.Context
	end     context.CancelCauseFunc
	replies chan Packet // never closed

	// The stream has a context of its own, since libvirtd may break it at any time.
	stream    Header
	streamCtx context.Context
	endStream context.CancelCauseFunc

	mu     sync.Mutex // held for the length of a call
	serial uint32
}

const closeLimit = 100 * time.Millisecond

var errStreamEnded = errors.New("the stream has ended")

// NewClient opens the QEMU driver behind a socket, which it takes over.
func NewClient(socket net.Conn) (c *Client, err error) {
	c = &Client{socket: socket, conn: NewConn(socket), replies: make(chan Packet, 1)}
	c.ctx, c.end = context.WithCancelCause(context.Background())
	c.streamCtx, c.endStream = context.WithCancelCause(c.ctx)
	go c.receive()

	// libvirtd lets root in without polkit only once it has asked how to authenticate.
	if _, err = c.Call(AuthList, nil); err == nil {
		_, err = c.Call(Open, openSystem())
	}
	if err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

// Context ends when the connection does.
func (c *Client) Context() context.Context { return c.ctx }

// Close ends the connection. It calls Close first, or libvirtd would log an error, but
// does not wait long for that.
func (c *Client) Close() {
	if c.socket.SetDeadline(time.Now().Add(closeLimit)) == nil {
		_, _ = c.Call(Close, nil)
	}
	c.end(net.ErrClosed)
	c.socket.Close()
}

func (c *Client) receive() {
	for {
		p, err := c.conn.Read()
		switch {
		case err != nil:
			c.end(fmt.Errorf("libvirtd closed its connection: %w", err))
			return
		case p.Program != Remote || p.Type == TypeMessage:
		case p.Type == TypeStream && p.Status == StatusError:
			c.endStream(&Error{p.Payload})
		case p.Type == TypeStream:
			c.endStream(errStreamEnded)
		default:
			select {
			case c.replies <- p:
			case <-c.ctx.Done():
			}
		}
	}
}

// Call makes a call. If libvirtd refuses it, the error is an *Error.
func (c *Client) Call(procedure Procedure, payload []byte) ([]byte, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.serial++
	call := Header{Program: Remote, Procedure: procedure, Serial: c.serial}
	if procedure == PrepareTunnel {
		c.stream = Header{Program: Remote, Procedure: procedure, Type: TypeStream, Serial: c.serial}
	}
	if err := c.conn.write(call, payload); err != nil {
		return nil, fmt.Errorf("call libvirtd: %w", err)
	}
	for {
		select {
		case reply := <-c.replies:
			switch {
			case reply.Serial != call.Serial: // This reply is about data that was sent to a broken stream.
			case reply.Status == StatusError:
				return nil, &Error{reply.Payload}
			default:
				return reply.Payload, nil
			}
		case <-c.ctx.Done():
			return nil, context.Cause(c.ctx)
		}
	}
}

// Write sends data down the stream that PrepareTunnel opened.
func (c *Client) Write(data []byte) (int, error) {
	h := c.stream
	h.Status = StatusContinue
	for piece := range slices.Chunk(data, maxStreamData) {
		if err := context.Cause(c.streamCtx); err != nil {
			return 0, err
		}
		if err := c.conn.write(h, piece); err != nil {
			return 0, fmt.Errorf("stream to libvirtd: %w", err)
		}
	}
	return len(data), nil
}

// FinishStream ends that stream, and waits until libvirtd has passed it all on.
func (c *Client) FinishStream() error {
	if err := c.conn.write(c.stream, nil); err != nil {
		return fmt.Errorf("stream to libvirtd: %w", err)
	}
	<-c.streamCtx.Done()
	if err := context.Cause(c.streamCtx); !errors.Is(err, errStreamEnded) {
		return err
	}
	return nil
}
