"""Stands in for a kubelet: runs the pods that Kubernetes gives it as local processes.

Mounts become folders whose paths replace the mount points in arguments and variables. Every
Service's name leads to loopback.
"""

import asyncio
import base64
import json
import os
import re
import signal
import ssl
import subprocess
import threading
from contextlib import suppress

from aiohttp import web
from cluster.cases import page, start

PORT = 10250
RESOURCES = {"cpu": "64", "memory": "64Gi", "pods": "100"}


class Node:
    """`data` is the folder of every PersistentVolumeClaim."""

    def __init__(self, plane, data, stack):
        self._plane, self.data, self._stopped = plane, data, threading.Event()
        self.processes, self._statuses, self._services = {}, {}, set()
        status = {
            "capacity": RESOURCES,
            "addresses": [{"type": "InternalIP", "address": "127.0.0.1"}],
            "daemonEndpoints": {"kubeletEndpoint": {"Port": PORT}},
        }
        node = {"apiVersion": "v1", "kind": "Node", "metadata": {"name": "one"}, "status": status}
        plane.kubectl("create", "-f", "-", given=json.dumps(node))
        thread = threading.Thread(target=lambda: asyncio.run(self._serve()))
        thread.start()
        stack.callback(lambda: [self._kill(name) for name in list(self.processes)])
        stack.callback(thread.join)
        stack.callback(self._stopped.set)

    def log(self, name):
        return (self._plane.folder / name / "log").read_text()

    async def _serve(self):
        app = web.Application()
        app.router.add_get("/portForward/{namespace}/{pod}", self._forward)
        app.router.add_get("/containerLogs/{namespace}/{pod}/{container}", self._send_log)
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        context.load_cert_chain(self._plane.pem)
        await (runner := web.AppRunner(app, shutdown_timeout=1)).setup()
        await web.TCPSite(runner, "127.0.0.1", PORT, ssl_context=context).start()
        while not self._stopped.is_set():
            await asyncio.to_thread(self._look)
            await asyncio.sleep(0.5)
        await runner.cleanup()

    async def _send_log(self, request):
        return web.Response(text=self.log(request.match_info["pod"]))

    async def _forward(self, request):
        """Each message starts with its channel, and the first on each names the port."""
        port, socket = int(request.query["port"]), web.WebSocketResponse()
        await socket.prepare(request)
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        for channel in (b"\0", b"\1"):
            await socket.send_bytes(channel + port.to_bytes(2, "little"))

        async def answer():
            with suppress(OSError):
                while data := await reader.read(1 << 15):
                    await socket.send_bytes(b"\0" + data)
            await socket.close()

        answering = asyncio.create_task(answer())
        async for message in socket:
            writer.write(message.data[1:])
        answering.cancel()
        writer.close()
        return socket

    def _look(self):
        items = self._plane.items("pods,services,secrets,configmaps")
        known = {(item["kind"], item["metadata"]["name"]): item for item in items}
        for (kind, name), item in known.items():
            if kind == "Service" and name not in self._services:
                self._services.add(name)
                longer = f"{name}.{item['metadata']['namespace']}"
                with self._plane.hosts.open("a") as hosts:
                    hosts.write(f"127.0.0.1 {name} {longer} {longer}.svc.cluster.local\n")
            if kind == "Pod" and item["spec"].get("nodeName"):
                with suppress(RuntimeError):  # deleted meanwhile
                    self._tend(name, item, known)
        for name in [name for name in self.processes if ("Pod", name) not in known]:
            self._kill(name)

    def _tend(self, name, pod, known):
        if "deletionTimestamp" in pod["metadata"]:
            self._kill(name)
            self._plane.kubectl("delete", "pod", name, "--force", "--wait=false")
            return
        (container,) = pod["spec"]["containers"]
        if name not in self.processes:
            try:
                self.processes[name] = self._launch(name, pod["spec"], container, known)
            except KeyError:  # a Secret or ConfigMap that it must wait for
                return
        code = self.processes[name].poll()
        is_ready = code is None
        if probe := container.get("readinessProbe", {}).get("httpGet"):
            (port,) = [p["containerPort"] for p in container["ports"] if p["name"] == probe["port"]]
            is_ready = is_ready and page(port, probe["path"]) is not None
        is_over = code is not None and pod["spec"]["restartPolicy"] != "Always"
        status = {
            "phase": ("Failed" if code else "Succeeded") if is_over else "Running",
            "conditions": [{"type": "Ready", "status": str(is_ready)}],
        }
        if status != self._statuses.get(name):
            patch = json.dumps({"status": status})
            self._plane.kubectl("patch", "pod", name, "--subresource=status", "-p", patch)
            self._statuses[name] = status

    def _launch(self, name, spec, container, known):
        home = self._plane.folder / name
        volumes = {v["name"]: self._volume(v, home / v["name"], known) for v in spec["volumes"]}
        mounts = {m["mountPath"]: str(volumes[m["name"]]) for m in container["volumeMounts"]}
        env = {"TMPDIR": "/tmp"}
        for source in container.get("envFrom", []):
            if "configMapRef" in source:
                env |= known["ConfigMap", source["configMapRef"]["name"]]["data"]
            elif not source["secretRef"].get("optional"):
                env |= _decoded(known["Secret", source["secretRef"]["name"]])
        env |= {entry["name"]: entry["value"] for entry in container.get("env", [])}

        def here(text):
            text = re.sub(r"\$\((\w+)\)", lambda found: env[found[1]], text)
            return re.sub(f"^({'|'.join(mounts)})", lambda found: mounts[found[0]], text)

        with (home / "log").open("w") as log:
            return start(
                *map(here, container["args"]),
                env={key: here(value) for key, value in env.items()},
                cwd=mounts["/tmp"],
                stdout=log,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )

    def _volume(self, volume, folder, known):
        if "persistentVolumeClaim" in volume:
            return self.data
        folder.mkdir(parents=True, exist_ok=True)
        if "secret" in volume:
            for file, text in _decoded(known["Secret", volume["secret"]["secretName"]]).items():
                (folder / file).write_text(text)
        return folder

    def _kill(self, name):
        self._statuses.pop(name, None)
        if process := self.processes.pop(name, None):
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()


def _decoded(secret):
    return {key: base64.b64decode(value).decode() for key, value in secret["data"].items()}
