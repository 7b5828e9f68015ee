version: "2"

run:
  build-tags: [product, hosts, kernel]

linters:
  default: standard
  enable: [depguard, errorlint, forbidigo, gocritic, misspell, nilerr, nolintlint, revive, unconvert, unparam, usestdlibvars]
  settings:
    errcheck:
      # Closing and clearing up after a reader, or after an error that is being returned.
      exclude-functions:
        - (io.Closer).Close
        - (*os.File).Close
        - (*os.Root).Close
        - (net.Conn).Close
        - (net.Listener).Close
        - (net.PacketConn).Close
        - (*net.TCPListener).Close
        - (*net.conn).Close
        - (*net.UnixListener).Close
        - (*crypto/tls.Conn).Close
        - (*net/http.Server).Close
        - (*io.PipeWriter).Close
        - (*handoff/storage/internal/image.Image).Close
        - (*handoff/internal/peerlink.carrier).Close
        - golang.org/x/sys/unix.Close
        - os.Remove
        - os.RemoveAll
        - fmt.Fprintf
        - fmt.Fprintln
    forbidigo:
      analyze-types: true
      forbid:
        - pattern: ^(os|unix|syscall)\.(Remove|RemoveAll|Rename.*|Truncate|Unlink.*|Rmdir|Unmount)$
          msg: internal/owned proves that a thing is ours before it destroys it
    depguard:
      rules:
        # The top-level folders, from the lowest up.
        reduce:
          files: ["**/reduce/**"]
          list-mode: lax
          allow: [handoff/reduce]
          deny:
            - {pkg: handoff/, desc: the reducer imports nothing else of ours}
        adapt:
          files: ["**/adapt/*.go"]
          list-mode: lax
          allow: [handoff/reduce]
          deny:
            - {pkg: handoff/, desc: adapt knows only the reducer's modes}
            - {pkg: os, desc: adapt does no I/O}
            - {pkg: net, desc: adapt does no I/O}
        storage:
          files: ["**/storage/**"]
          list-mode: lax
          allow:
            - handoff/storage
            - handoff/reduce
            - handoff/internal/detached
            - handoff/internal/durable
            - handoff/internal/holes
            - handoff/internal/luks
            - handoff/internal/owned
            - handoff/internal/qcow2
            - handoff/internal/sharing
          deny:
            - {pkg: handoff/, desc: storage knows only the reducer and files}
        below-migrate:
          files:
            - "**/internal/**"
            - "!**/migrate/internal/**"
            - "!**/storage/internal/**"
            - "!**/internal/app/**"
            - "!**/internal/lab/**"
          deny:
            - {pkg: handoff/migrate, desc: migrate stands on this package}
            - {pkg: handoff/storage, desc: storage stands on this package}
            - {pkg: handoff/hook, desc: the hook stands on this package}
        hook:
          files: ["**/hook/*.go"]
          list-mode: lax
          allow: [handoff/internal/]
          deny:
            - {pkg: handoff/, desc: the hook is a thin client}
        below-the-app:
          files: ["!**/cmd/**", "!**/internal/app/**", "!**/internal/lab/**"]
          deny:
            - {pkg: handoff/internal/app/, desc: only commands stand on the app}
        outside-the-lab:
          files: ["!**/internal/lab/**"]
          deny:
            - {pkg: handoff/internal/lab, desc: the product knows nothing of its lab}
        outside-tests:
          files: ["!$test"]
          deny:
            - {pkg: handoff/migrate/internal/hosttest, desc: it is for tests}
            - {pkg: handoff/storage/internal/storagetest, desc: it is for tests}
            - {pkg: handoff/reduce/internal/blocktest, desc: it is for tests}

        # Within reduce and storage.
        parts-of-reduce:
          files: ["**/reduce/internal/**", "!$test"]
          list-mode: lax
          allow: [handoff/reduce/internal/format, handoff/reduce/internal/history]
          deny:
            - {pkg: handoff/, desc: the parts share only the format and the history}
        files:
          files: ["**/storage/internal/{extent,hostfile,keylock}/**", "!$test"]
          deny:
            - {pkg: handoff/storage, desc: the rest of storage stands on this package}
        images:
          files: ["**/storage/internal/{stamp,image,index,blockstore}/**", "!$test"]
          deny:
            - {pkg: handoff/storage/internal/write, desc: it stands on this package}
            - {pkg: handoff/storage/internal/catalog, desc: it stands on this package}
        below-tracking:
          files: ["**/storage/internal/**", "!**/storage/internal/{track,cache}/**", "!$test"]
          deny:
            - {pkg: handoff/storage/internal/track, desc: it stands on this package}
            - {pkg: handoff/storage/internal/cache, desc: it stands on this package}

        # Within internal.
        link:
          files: ["**/internal/link/**"]
          deny:
            - {pkg: handoff/, desc: the link imports nothing of ours}
        below-the-links:
          files: ["**/internal/{config,peers,bandwidth,resolver}/**"]
          deny:
            - {pkg: handoff/internal/peerlink, desc: the links stand on this package}
        binding:
          files: ["!**/internal/virt/*.go", "!**/internal/virt/internal/ssh/**"]
          deny:
            - {pkg: github.com/digitalocean/go-libvirt, desc: only internal/virt knows the binding}
        definitions:
          files: ["**/internal/virt/{domxml,resource,internal}/**"]
          deny:
            - {pkg: handoff/internal/virt$, desc: reading XML needs no connection to libvirt}
        peers:
          files: ["**/internal/{peers,configfile}/**", "!$test"]
          deny:
            - {pkg: handoff/internal/config$, desc: the configuration stands on this package}
        tunnel:
          files: ["**/internal/tether/tunnel/**"]
          list-mode: lax
          allow: [handoff/internal/link]
          deny:
            - {pkg: handoff/, desc: a tunnel knows only the link}

        # Within migrate.
        wire-formats:
          files: ["**/migrate/{commit,nbd,qemu,rpc}/**", "**/migrate/internal/qemustream/**"]
          list-mode: lax
          allow: [handoff/reduce, handoff/migrate/internal/qemustream]
          deny:
            - {pkg: handoff/, desc: a wire format knows only the block model}
        apart-from-the-source:
          files: ["**/migrate/internal/**", "!**/migrate/internal/{source,proxy}/**"]
          deny:
            - {pkg: handoff/migrate/internal/source, desc: only migrate and the proxy know the source}
            - {pkg: handoff/migrate/internal/proxy, desc: only migrate knows the proxy}
        apart-from-the-destination:
          files: ["**/migrate/internal/**", "!**/migrate/internal/destination/**"]
          deny:
            - {pkg: handoff/migrate/internal/destination, desc: only migrate knows the destination}
        parts-of-the-source:
          files: ["**/migrate/internal/source/*/*.go"]
          list-mode: lax
          allow: [handoff/migrate/internal/source/phase, handoff/migrate/internal/source/tasks]
          deny:
            - {pkg: handoff/migrate/internal/source, desc: the parts share only their phases and tasks}
        parts-of-the-destination:
          files: ["**/migrate/internal/destination/*/*.go"]
          list-mode: lax
          allow: [handoff/migrate/internal/destination/incoming]
          deny:
            - {pkg: handoff/migrate/internal/destination, desc: the parts share only the incoming QEMU}
        below-the-negotiation:
          files: ["**/migrate/internal/{plan,destination,presend}/**"]
          deny:
            - {pkg: handoff/migrate/internal/negotiate, desc: it is the source's side of a plan}
  exclusions:
    rules:
      - path: _test\.go$|^internal/(owned|lab)/
        linters: [forbidigo]

formatters:
  enable: [gofmt]
