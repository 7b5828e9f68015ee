package destination

import (
	"context"

	"handoff/internal/release"
	"handoff/internal/virt"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/rpc"
)

// dialLibvirt opens a connection for libvirt's migration calls. It uses ctx only until that is open.
func dialLibvirt(ctx context.Context) (*rpc.Client, error) {
	socket, err := virt.Dial()
	if err != nil {
		return nil, err
	}
	opening, opened := context.WithTimeoutCause(ctx, virt.CallLimit, virt.ErrSilent)
	defer opened()
	keepOpen := context.AfterFunc(opening, func() { socket.Close() })
	client, err := rpc.NewClient(socket)
	if !keepOpen() {
		return nil, context.Cause(opening)
	}
	return client, err
}

// hello says which release this is, and what this host's libvirt can do.
func hello(ctx context.Context) (protocol.Reply, error) {
	reply := protocol.Reply{Release: release.Version()}
	ctx, cancel := context.WithTimeout(ctx, virt.CallLimit)
	defer cancel()
	client, err := dialLibvirt(ctx)
	if err != nil {
		return reply, err
	}
	defer client.Close()
	stop := context.AfterFunc(ctx, client.Close)
	defer stop()
	for _, feature := range protocol.LibvirtFeatures {
		payload, err := client.Call(rpc.SupportsFeature, rpc.Words(feature))
		if err != nil {
			return reply, err
		}
		if supported, _ := rpc.Word(payload); supported == 1 {
			reply.LibvirtFeatures = append(reply.LibvirtFeatures, feature)
		}
	}
	return reply, nil
}
