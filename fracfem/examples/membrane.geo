// The surface of a sphere, with curved cells.
SetFactory("OpenCASCADE");
Sphere(1) = {0, 0, 0, 1};
Delete { Volume{1}; }
Physical Surface("membrane") = {1};
Mesh.MeshSizeMax = 0.18;
Mesh.ElementOrder = 2;
