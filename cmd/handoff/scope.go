package main

import (
	"context"
	"fmt"
	"os"
	"time"

	systemd "github.com/coreos/go-systemd/v22/dbus"
	"github.com/godbus/dbus/v5"
)

const (
	// This directory exists only where systemd is the init.
	systemdRunDir = "/run/systemd/system"
	// A guest's start waits for the scope, and the hook gives up after a minute.
	scopeLimit = 15 * time.Second
)

// enterScope moves this process to a systemd scope of its own, so that nothing which ends
// the daemon's whole cgroup takes a guest's disk or network along. Without systemd it does nothing.
func enterScope(ctx context.Context, kind, description string) error {
	if !systemdRuns() {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, scopeLimit)
	defer cancel()
	conn, err := systemd.NewWithContext(ctx)
	if err != nil {
		return fmt.Errorf("connect to systemd: %w", err)
	}
	defer conn.Close()

	name := fmt.Sprintf("handoff-%s-%d.scope", kind, os.Getpid())
	properties := []systemd.Property{
		systemd.PropDescription(description),
		// systemd takes 0 for the caller, which is right in any namespace of process IDs.
		systemd.PropPids(0),
		// By default systemd would stop the scope as a shutdown begins, while libvirt still
		// saves or stops the guest. Now it ends when the guest no longer needs it.
		{Name: "DefaultDependencies", Value: dbus.MakeVariant(false)},
	}
	result := make(chan string, 1)
	if _, err := conn.StartTransientUnitContext(ctx, name, "fail", properties, result); err != nil {
		return fmt.Errorf("start %s: %w", name, err)
	}
	select {
	case outcome := <-result:
		if outcome != "done" {
			return fmt.Errorf("start %s: systemd says %q", name, outcome)
		}
		return nil
	case <-ctx.Done():
		return fmt.Errorf("start %s: %w", name, ctx.Err())
	}
}

func systemdRuns() bool {
	_, err := os.Stat(systemdRunDir)
	return err == nil
}

// detachServer protects a server that guests depend on from the OOM killer, and from the end of the daemon's cgroup.
// ps shows it by this name.
func detachServer(ctx context.Context, name, kind, description string) {
	_ = os.WriteFile("/proc/self/oom_score_adj", []byte("-1000"), 0) // Some containers forbid this.
	_ = os.WriteFile("/proc/self/comm", []byte(name), 0)
	if err := enterScope(ctx, kind, "Handoff's "+description); err != nil {
		warnInSyslog(fmt.Sprintf("the %s stays in the daemon's cgroup: %v", description, err))
	}
}
