package migrate

import (
	"context"

	"handoff/internal/control"
	"handoff/migrate/internal/prune"
)

// Leftovers lists the files that handoffs with any peer have left on this host.
func (c Courier) Leftovers() []control.Leftover {
	return prune.List(c.sender(context.Background()).Host)
}

// Prune finds out whether a leftover is of no more use. If so, and if removes is set, it removes the file.
func (c Courier) Prune(ctx context.Context, file control.Leftover, removes bool) control.Leftover {
	return prune.Examine(ctx, c.sender(ctx).Host, file, removes)
}
