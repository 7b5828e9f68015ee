// Package locate finds a guest that has left this host, so that the definition which it left is neither
// started nor sent on while the guest lives elsewhere.
//
// Each host's record says only where the guest went from there. So a host that is asked, and no longer has
// the guest, asks the next.
package locate

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"handoff/internal/config"
	"handoff/internal/ownership"
	"handoff/migrate/internal/journal"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/rpc"
)

// askLimit is short, since libvirt waits for the hook that asks.
const askLimit = 15 * time.Second

// A Finder asks on behalf of this host.
type Finder struct {
	StateDir string
	Settings *config.Config
}

func (f Finder) guests() ownership.Store { return ownership.Store(f.StateDir) }

// Ask returns what a peer knows of a guest. A host that is no longer a peer has been given up by the operator,
// and so has nothing.
func (f Finder) Ask(
	ctx context.Context, peer ownership.Peer, request protocol.LocateRequest,
) (protocol.Location, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, askLimit, fmt.Errorf("it has not answered for %s", askLimit))
	defer cancel()
	client, err := protocol.DialAndGreet(ctx, f.Settings, peer.NameIn(f.Settings))
	if errors.Is(err, protocol.ErrNoSuchPeer) {
		return protocol.Location{Presence: protocol.Absent}, nil
	} else if err != nil {
		return protocol.Location{}, err
	}
	defer client.Close()
	if !client.Extensions.Has(protocol.Locating) {
		return askOlderRelease(ctx, client, request.UUID)
	}
	request.Asked = append(request.Asked, f.Settings.Identity.Fingerprint())
	reply, err := client.Call(ctx, protocol.Request{Locate: &request})
	if g := reply.Location.Generation; g != nil && !g.IsWellFormed() {
		return protocol.Location{}, errors.New("its answer is malformed")
	}
	return reply.Location, err
}

// activeThere is how 0.1.0 and 0.2.0 refuse the plan for a guest that they run.
const activeThere = "a domain with this UUID is already active there"

// askOlderRelease has the peer check a plan, which changes nothing. That shows only whether the guest runs there.
func askOlderRelease(ctx context.Context, client *protocol.Client, uuid string) (protocol.Location, error) {
	m := rpc.Migration{Flags: rpc.Live}
	m.Set(rpc.DomainXML, fmt.Sprintf("<domain><name>%s</name><uuid>%[1]s</uuid></domain>", uuid))
	request := &protocol.PlanRequest{ID: journal.NewID(), Arguments: m.Encode(rpc.Prepare), IsCheck: true}
	_, err := client.Call(ctx, protocol.Request{Plan: request})
	if err != nil && strings.Contains(err.Error(), activeThere) {
		return protocol.Location{Presence: protocol.Active}, nil
	}
	return protocol.Location{Presence: protocol.Absent}, err
}
