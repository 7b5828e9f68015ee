package protocol

import (
	"strings"

	"handoff/migrate/rpc"
)

// A failure is the peer's. Its libvirt error is marked as Handoff's for virsh's sake, which our own commands
// and log would only repeat.
type failure struct{ cause *rpc.Error }

func (f failure) Error() string { return strings.TrimPrefix(f.cause.Error(), "handoff: ") }
func (f failure) Unwrap() error { return f.cause }
