// Package resolver looks up the names of peers, and remembers the answers. The name server is often behind the
// very line that has failed, so a host that changes to another line must not have to wait for it.
package resolver

import (
	"context"
	"net"
	"net/netip"
	"sync"
	"time"

	"handoff/internal/syncx"
)

const (
	// freshLimit is how long a new answer is waited for, if there is an old one.
	freshLimit  = 250 * time.Millisecond
	lookupLimit = time.Minute
	// nextAddressAfter is how long each address of a name has to itself.
	nextAddressAfter = 300 * time.Millisecond
)

// A Cache has the latest answer for each name. Its zero value is ready for use.
type Cache struct {
	// LookUp replaces the system's resolver, if it is not nil.
	LookUp func(ctx context.Context, network, host string) ([]netip.Addr, error)

	mu    sync.Mutex
	names map[string]*name
}

type name struct {
	addresses []netip.Addr
	err       error
	// answered is closed when the lookup ends. It is nil if none is under way.
	answered chan struct{}
}

// Prefetch begins to look up the host of a HOST:PORT, so that it is known when it is needed.
func (c *Cache) Prefetch(address string) {
	host, _, _ := net.SplitHostPort(address) // Dial reports a malformed address.
	if _, err := netip.ParseAddr(host); err != nil {
		c.refresh(host)
	}
}

// refresh returns the channel of a lookup, which outlasts the callers that give up on it.
func (c *Cache) refresh(host string) (answered <-chan struct{}, isKnown bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.names == nil {
		c.names = map[string]*name{}
	}
	n := c.names[host]
	if n == nil {
		n = &name{}
		c.names[host] = n
	}
	if n.answered == nil {
		n.answered = make(chan struct{})
		go c.lookUp(host, n)
	}
	return n.answered, len(n.addresses) > 0
}

func (c *Cache) lookUp(host string, n *name) {
	ctx, cancel := context.WithTimeout(context.Background(), lookupLimit)
	defer cancel()
	lookUp := c.LookUp
	if lookUp == nil {
		lookUp = net.DefaultResolver.LookupNetIP
	}
	addresses, err := lookUp(ctx, "ip", host)
	c.mu.Lock()
	defer c.mu.Unlock()
	n.err = err
	if err == nil {
		n.addresses = addresses
	}
	close(n.answered)
	n.answered = nil
}

func (c *Cache) addressesOf(ctx context.Context, host string) ([]netip.Addr, error) {
	if literal, err := netip.ParseAddr(host); err == nil {
		return []netip.Addr{literal}, nil
	}
	answered, isKnown := c.refresh(host)
	var tooLate <-chan time.Time
	if isKnown {
		tooLate = time.After(freshLimit)
	}
	select {
	case <-answered:
	case <-tooLate:
	case <-ctx.Done():
		return nil, &net.DNSError{Name: host, Err: "the name server has not answered", IsTimeout: true}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	n := c.names[host]
	if len(n.addresses) == 0 {
		return nil, n.err
	}
	return n.addresses, nil
}

// Dial calls dial with each IP:PORT of a HOST:PORT in turn, until one succeeds. A connection that comes too
// late is given to discard.
func Dial[Conn any](
	ctx context.Context, c *Cache, address string, dial func(context.Context, string) (Conn, error), discard func(Conn),
) (conn Conn, err error) {
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		return conn, err
	}
	addresses, err := c.addressesOf(ctx, host)
	if err != nil {
		return conn, err
	}
	race := syncx.Race[Conn]{Stagger: nextAddressAfter, Discard: discard}
	race.Try = func(ctx context.Context, i int) (Conn, error) {
		return dial(ctx, net.JoinHostPort(addresses[i].Unmap().String(), port))
	}
	conn, _, failures := race.Run(ctx, len(addresses))
	if failures != nil {
		return conn, failures[0]
	}
	return conn, nil
}
