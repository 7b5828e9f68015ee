package lab

import (
	"errors"
	"net"
	"time"
)

// A Pinger measures the round trip of a link, as another user of it would see it.
type Pinger struct {
	echo, client net.PacketConn
	// roundTrips belongs to the reader until done is closed.
	roundTrips []time.Duration
	done       chan struct{}
}

// StartPinger sends B a small datagram from A every 20 ms.
func (l *Lab) StartPinger() (*Pinger, error) {
	p := &Pinger{done: make(chan struct{})}
	listen := func(h *Host, conn *net.PacketConn) error {
		return h.InNetwork(func() (err error) {
			*conn, err = net.ListenPacket("udp", h.Address+":0")
			return err
		})
	}
	if err := errors.Join(listen(l.B, &p.echo), listen(l.A, &p.client)); err != nil {
		return nil, err
	}
	go p.answer()
	go p.ask()
	go p.read()
	return p, nil
}

func (p *Pinger) answer() {
	datagram := make([]byte, 64)
	for {
		size, from, err := p.echo.ReadFrom(datagram)
		if err != nil {
			return
		}
		_, _ = p.echo.WriteTo(datagram[:size], from) // A ping may be lost.
	}
}

func (p *Pinger) ask() {
	for range time.Tick(20 * time.Millisecond) {
		now, _ := time.Now().MarshalBinary() // Only a time zone of odd seconds fails.
		if _, err := p.client.WriteTo(now, p.echo.LocalAddr()); errors.Is(err, net.ErrClosed) {
			return
		}
	}
}

func (p *Pinger) read() {
	defer close(p.done)
	datagram := make([]byte, 64)
	for {
		size, _, err := p.client.ReadFrom(datagram)
		var sent time.Time
		if err != nil || sent.UnmarshalBinary(datagram[:size]) != nil {
			return
		}
		p.roundTrips = append(p.roundTrips, time.Since(sent))
	}
}

// Stop returns the round trips of the pings that were answered, in their order.
func (p *Pinger) Stop() []time.Duration {
	p.echo.Close()
	p.client.Close()
	<-p.done
	return p.roundTrips
}
