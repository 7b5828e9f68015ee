// Package daemon is the one process of Handoff on a host: its sockets, its
// configuration while it runs, and its work in the background.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"time"

	"github.com/sirupsen/logrus"
	"golang.org/x/sys/unix"
	"golang.org/x/time/rate"

	"handoff/internal/config"
	"handoff/internal/control"
	"handoff/migrate"
	"handoff/migrate/commit"
	"handoff/migrate/link"
	"handoff/storage"
)

// A Daemon implements control.Daemon.
type Daemon struct {
	ctx     context.Context
	log     logrus.FieldLogger
	catalog *storage.Catalog
	tracker *storage.Tracker
	host    *migrate.Host
	server  *link.Server
	listen  string
	// diskServer is the command that serves one tracked disk.
	diskServer []string
	running    sync.WaitGroup
	wakeIndex  chan struct{} // never closed

	mu       sync.Mutex
	settings *config.Config
	sockets  map[config.Peer]func() // closes that peer's socket
}

// Run serves until ctx ends. Each value from reloads makes it read its configuration again.
func Run(ctx context.Context, log logrus.FieldLogger, diskServer []string, reloads <-chan os.Signal) error {
	settings, err := config.Load(config.Dir)
	if err != nil {
		return err
	}
	lock, err := lockRunDir()
	if err != nil {
		return err
	}
	defer lock.Close()
	peers, err := net.Listen("tcp", settings.Listen)
	if err != nil {
		return fmt.Errorf("listen for peers: %w", err)
	}
	defer peers.Close()

	ctx, stop := context.WithCancel(ctx)
	d := &Daemon{
		ctx: ctx, log: log, diskServer: diskServer, listen: peers.Addr().String(), settings: settings,
		catalog: storage.NewCatalog(config.StateDir), tracker: storage.NewTracker(config.StateDir, config.RunDir),
		wakeIndex: make(chan struct{}, 1), sockets: map[config.Peer]func(){},
	}
	defer d.running.Wait()
	defer stop()
	if err := d.start(peers); err != nil {
		return err
	}
	log.WithFields(logrus.Fields{"listen": d.listen, "fingerprint": settings.Identity.Fingerprint()}).Info("ready")
	for {
		select {
		case <-reloads:
			if err := d.Reload(); err != nil {
				log.WithError(err).Error("the old configuration stays")
			}
		case <-ctx.Done():
			return nil
		}
	}
}

func lockRunDir() (*os.File, error) {
	for _, dir := range []string{config.StateDir, config.RunDir} {
		if err := errors.Join(os.MkdirAll(dir, 0o700), os.Chmod(dir, 0o700)); err != nil {
			return nil, err
		}
	}
	lock, err := os.Open(config.RunDir)
	if err != nil {
		return nil, err
	}
	if unix.Flock(int(lock.Fd()), unix.LOCK_EX|unix.LOCK_NB) != nil {
		return nil, errors.Join(errors.New("a daemon is already running on this host"), lock.Close())
	}
	sockets := filepath.Dir(config.PeerSocket("any"))
	return lock, errors.Join(os.RemoveAll(sockets), os.Mkdir(sockets, 0o700))
}

func (d *Daemon) start(peers net.Listener) (err error) {
	d.host, err = migrate.NewHost(d.ctx, migrate.Options{
		StateDir: config.StateDir, Catalog: d.catalog, Tracker: d.tracker, Log: d.log, Arrived: d.compareAnew,
	}, d.settings)
	if err != nil {
		return err
	}
	refusals := rate.Sometimes{First: 10, Interval: 10 * time.Second} // strangers must not fill the log
	d.server = &link.Server{
		Identity: d.settings.Identity,
		Handle:   d.host.ServePeer,
		Patience: func() time.Duration { return d.current().LinkTimeout.Duration },
		Known: func(key link.Fingerprint) bool {
			_, known := d.host.PeerByKey(key)
			return known
		},
		Refused: func(from net.Addr, err error) {
			refusals.Do(func() { d.log.WithField("from", from.String()).WithError(err).Warn("refused a connection") })
		},
	}
	if err := d.apply(d.settings); err != nil {
		return err
	}
	socket, err := listenUnix(control.Socket(config.RunDir))
	if err != nil {
		return err
	}
	api := &http.Server{Handler: control.Handler(d), ReadHeaderTimeout: 10 * time.Second}
	context.AfterFunc(d.ctx, func() { api.Close() })
	d.running.Go(func() { _ = api.Serve(socket) }) // until it is closed
	d.running.Go(func() { d.server.Serve(d.ctx, peers) })
	d.running.Go(d.keepIndexes)
	return nil
}

func (d *Daemon) current() *config.Config {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.settings
}

// Reload implements control.Daemon. If the files cannot be read, nothing changes.
func (d *Daemon) Reload() error {
	settings, err := config.Load(config.Dir)
	if err != nil {
		return err
	}
	if old := d.current(); settings.Listen != old.Listen || settings.Identity.Fingerprint() != old.Identity.Fingerprint() {
		d.log.Warn("a new listen address or key needs a restart of the daemon")
		settings.Listen, settings.Identity = old.Listen, old.Identity
	}
	return d.apply(settings)
}

func (d *Daemon) apply(settings *config.Config) error {
	d.mu.Lock()
	d.settings = settings
	d.host.Configure(settings)
	err := d.syncSockets()
	d.mu.Unlock()
	d.server.Evict()
	select {
	case d.wakeIndex <- struct{}{}:
	default:
	}
	return err
}

// Resolve implements control.Daemon.
func (d *Daemon) Resolve(r control.Resolution) error {
	return d.host.Resolve(r.Handoff, commit.Outcome(r.Keep))
}

// Status implements control.Daemon.
func (d *Daemon) Status() control.Status {
	settings := d.current()
	status := control.Status{
		Version: control.StatusVersion, Fingerprint: settings.Identity.Fingerprint().String(), Listen: d.listen,
		Goroutines: runtime.NumGoroutine(), Peers: []string{}, Disks: d.trackedDisks(), Handoffs: d.host.Handoffs(),
	}
	for _, peer := range settings.Peers {
		status.Peers = append(status.Peers, peer.Name)
	}
	return status
}
