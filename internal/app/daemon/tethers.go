package daemon

import (
	"time"

	"github.com/sirupsen/logrus"

	"handoff/internal/config"
	"handoff/internal/control"
	"handoff/internal/syncx"
	"handoff/internal/tether"
)

const (
	tetherStore       = tether.Store(config.StateDir)
	watchTethersEvery = time.Second
)

// A tetherWatch starts the tethers' server whenever it is missing, and logs for it.
type tetherWatch struct {
	log       logrus.FieldLogger
	states    map[string]control.TetherState // by handoff
	lastError string
}

// startTethers checks once before the daemon is ready, since a saved guest needs its bridges when libvirt starts.
func (d *Daemon) startTethers() {
	watch := &tetherWatch{log: d.log}
	watch.check()
	d.running.Go(func() {
		_ = syncx.Every(d.ctx, watchTethersEvery, nil, func() error {
			watch.check()
			return nil
		})
	})
}

func (w *tetherWatch) check() {
	tethers, err := tetherStore.Sync()
	if err != nil && err.Error() != w.lastError {
		w.lastError = err.Error()
		w.log.WithError(err).Error("tethered guests are cut off")
	}
	states := map[string]control.TetherState{}
	for _, t := range tethers {
		states[t.Handoff] = t.State
		before := w.states[t.Handoff]
		log := w.log.WithFields(logrus.Fields{"handoff": t.Handoff, "domain": t.Domain, "peer": t.Peer})
		if t.State == control.TetherUp && before != control.TetherUp {
			log.WithField("transport", t.Transport).Info("a tether is up")
		} else if t.State == control.TetherDown && before == control.TetherUp {
			log.WithField("problem", t.Problem).Warn("a tether is down")
		}
	}
	w.states = states
}
