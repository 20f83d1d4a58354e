"""Kubernetes' own API server, controllers and scheduler, and the Dask operator, on loopback."""

import json
import os
import re
import socket
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

from cluster.cases import start, wait_until

CHART = Path(find_spec("dask_kubernetes").origin).parent / "operator/deployment/helm"
CHART /= "dask-kubernetes-operator"
NAMESPACE = "soil"
USERS = {"admin": "system:masters", "operator": "operators", "hydrologist": "users"}


class ControlPlane:
    def __init__(self, folder, stack):
        self.folder, self._stack = folder, stack
        self.hosts, self.pem = folder / "hosts", folder / "server.pem"
        self._isolate()
        self._start_api_server()
        keys = [f"--kubeconfig={self.config('admin')}", "--leader-elect=false", "--secure-port=0"]
        controllers = "--controllers=deployment,replicaset,garbagecollector,serviceaccount"
        controllers += ",persistentvolume-binder"
        self.kubectl("create", "-f", CHART / "crds")
        self.kubectl("wait", "--for=condition=Established", "crd", "--all")
        self._daemon("kube-controller-manager", *keys, controllers)
        self._daemon("kube-scheduler", *keys)
        self.kubectl("create", "namespace", NAMESPACE)
        self.kubectl("label", "ns", NAMESPACE, "pod-security.kubernetes.io/enforce=restricted")
        self._start_operator()

    def kubectl(self, *words, given=None):
        command = ["kubectl", f"--kubeconfig={self.config('admin')}", *map(str, words)]
        command += [f"--cache-dir={self.folder / 'cache'}"]
        done = subprocess.run(command, input=given, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(done.stderr)
        return done.stdout

    def items(self, kinds):
        return json.loads(self.kubectl("get", kinds, "-o", "json"))["items"]

    def config(self, user):
        return self.folder / f"{user}.json"

    def _isolate(self):
        names = [name for _, name in socket.if_nameindex()]
        assert names == ["lo"], "this needs a network of its own: run `make test-kubernetes`"
        subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
        self.hosts.write_text(f"127.0.0.1 localhost {socket.gethostname()}\n")
        subprocess.run(["mount", "--bind", self.hosts, "/etc/hosts"], check=True)
        self._stack.callback(subprocess.run, ["umount", "/etc/hosts"])

    def _daemon(self, *command, name=None, env=None):
        log = self._stack.enter_context((self.folder / f"{name or command[0]}.log").open("w"))
        process = self._stack.enter_context(start(*command, env=env, stdout=log, stderr=log))
        self._stack.callback(process.kill)

    def _start_api_server(self):
        request = "openssl req -x509 -newkey rsa:2048 -nodes -keyout - -subj /CN=localhost"
        request += " -addext subjectAltName=IP:127.0.0.1"
        self.pem.write_bytes(subprocess.check_output(request.split(), stderr=subprocess.DEVNULL))
        tokens = {user: os.urandom(16).hex() for user in USERS}
        rows = [f"{tokens[user]},{user},{user},{group}\n" for user, group in USERS.items()]
        (self.folder / "tokens.csv").write_text("".join(rows))
        for user, token in tokens.items():
            server = {"server": "https://127.0.0.1:6443", "certificate-authority": str(self.pem)}
            context = {"cluster": "test", "user": user, "namespace": NAMESPACE}
            config = {
                "current-context": "test",
                "clusters": [{"name": "test", "cluster": server}],
                "users": [{"name": user, "user": {"token": token}}],
                "contexts": [{"name": "test", "context": context}],
            }
            self.config(user).write_text(json.dumps(config))
        self._daemon("etcd", f"--data-dir={self.folder / 'etcd'}")
        self._daemon(
            "kube-apiserver",
            "--etcd-servers=http://127.0.0.1:2379",
            "--bind-address=127.0.0.1",
            "--advertise-address=127.0.0.1",
            "--endpoint-reconciler-type=none",
            "--service-cluster-ip-range=10.0.0.0/24",
            "--authorization-mode=RBAC",
            "--disable-admission-plugins=TaintNodesByCondition",
            "--service-account-issuer=https://127.0.0.1:6443",
            f"--token-auth-file={self.folder / 'tokens.csv'}",
            *(f"--tls-{part}-file={self.pem}" for part in ("cert", "private-key")),
            *(f"--service-account-{part}-file={self.pem}" for part in ("key", "signing-key")),
        )
        wait_until(self._is_ready, 120, 0.5)

    def _is_ready(self):
        try:
            return self.kubectl("get", "--raw=/readyz") == "ok"
        except RuntimeError:
            return False

    def _start_operator(self):
        """With the rights that its Helm chart gives it."""
        template = (CHART / "templates/clusterrole.yaml").read_text()
        role = re.sub(r"{{.*}}", "", re.sub(r"name: {{.*", "name: operator", template))
        self.kubectl("create", "-f", "-", given=role)
        rights = ["--clusterrole=operator", "--user=operator"]
        self.kubectl("create", "clusterrolebinding", "operator", *rights)
        kopf = [sys.executable, "-m", "kopf", "run", "--all-namespaces", "--verbose"]
        env = {"KUBECONFIG": str(self.config("operator"))}
        self._daemon(*kopf, "-m", "dask_kubernetes.operator.controller", name="operator", env=env)
